"""The conversion of a convex cvxpy problem with boolean variables to standard conic form, as matrices.

cvxpy documents the matrices that it gives to a solver (`get_problem_data`), but not the objective's constant, nor the
column of each variable. Both are read from extra constraints, which are then taken out again.
"""

from dataclasses import dataclass
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...casefile.arrays import Array

# The two extra variables are told apart by their weights in the objective.
_COST_WEIGHT, _MARKER_WEIGHT = 1.0, 2.0
# Clarabel is a compiled module with no type annotations.
CLARABEL: Any = clarabel


@dataclass(frozen=True)
class ConicForm:
    """The problem of minimising costs·x + offset, with limits − matrix·x in a product of cones.

    The rows are, in order: `equations` in the zero cone, `inequalities` in the nonnegative cone, and those of the
    nonlinear cones, whose numbers of rows are `nonlinear_sizes`.
    """

    matrix: Any
    limits: Array
    costs: Array
    offset: float
    equations: int
    inequalities: int
    cones: list[Any]
    """All the cones, as Clarabel takes them. Second-order cones are the first of the nonlinear ones."""
    nonlinear_sizes: list[int]
    second_order_sizes: list[int]
    booleans: list[cp.Variable]
    boolean_columns: NDArray[np.intp]
    """The index in x of each element of `booleans`, in their order."""


def conic_form(objective: Any, constraints: list[Any]) -> ConicForm:
    """Return the matrices of minimising `objective`. Each boolean variable must be a vector."""
    variables = cp.Problem(cp.Minimize(objective), constraints).variables()
    booleans = [variable for variable in variables if variable.attributes["boolean"]]
    # cvxpy lays out a problem for Clarabel only if it has no boolean variables.
    relaxed = {id(variable): cp.Variable(variable.shape) for variable in booleans}
    choices = cp.hstack(list(relaxed.values()))
    cost, marker = cp.Variable(), cp.Variable()
    # The first row holds the objective. In the others, the marker's coefficient numbers the choices.
    extra = [objective <= cost, choices <= marker * np.arange(1.0, choices.size + 1)]
    problem = cp.Problem(
        cp.Minimize(_COST_WEIGHT * cost + _MARKER_WEIGHT * marker),
        [constraint.tree_copy(relaxed) for constraint in (*constraints, *extra)],
    )
    data: Any = problem.get_problem_data(cp.CLARABEL)[0]
    matrix, limits, cones = sparse.csr_array(data["A"]), data["b"], data["dims"]

    cost_coefficients = matrix @ (data["c"] == _COST_WEIGHT)
    (cost_row,) = np.flatnonzero(cost_coefficients)
    numbers = np.abs(matrix @ (data["c"] == _MARKER_WEIGHT))
    choice_rows = np.argsort(numbers)[-choices.size :]
    matrix = matrix[:, np.flatnonzero(data["c"] == 0)]
    matrix.eliminate_zeros()
    scale = -cost_coefficients[cost_row]
    own_rows = np.setdiff1d(np.arange(len(limits)), [cost_row, *choice_rows])
    inequalities = cones.nonneg - 1 - choices.size
    nonlinear = _nonlinear_cones(cones)
    return ConicForm(
        matrix=matrix[own_rows],
        limits=limits[own_rows],
        costs=matrix[[cost_row]].toarray().ravel() / scale,
        offset=float(-limits[cost_row] / scale),
        equations=cones.zero,
        inequalities=inequalities,
        cones=[
            CLARABEL.ZeroConeT(cones.zero),
            CLARABEL.NonnegativeConeT(inequalities),
            *(cone for cone, _ in nonlinear),
        ],
        nonlinear_sizes=[size for _, size in nonlinear],
        second_order_sizes=list(cones.soc),
        booleans=booleans,
        boolean_columns=matrix[choice_rows].indices.astype(np.intp),
    )


def _nonlinear_cones(cones: Any) -> list[tuple[Any, int]]:
    """Return each nonlinear cone with its number of rows, in the order of the rows."""
    return [
        *((CLARABEL.SecondOrderConeT(size), size) for size in cones.soc),
        *((CLARABEL.PSDTriangleConeT(side), side * (side + 1) // 2) for side in cones.psd),
        *((CLARABEL.ExponentialConeT(), 3) for _ in range(cones.exp)),
        *((CLARABEL.PowerConeT(power), 3) for power in cones.p3d),
        *((CLARABEL.GenPowerConeT(powers, 1), len(powers) + 1) for powers in cones.pnd),
    ]
