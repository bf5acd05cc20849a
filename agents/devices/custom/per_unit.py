"""A cvxpy model in its author's units, rewritten so that all that a solver sees of it is near 1.

A solver's tolerances are absolute in part. With variables in the millions, it is sure of plans that are far off.
"""

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ....casefile.arrays import Array
from ...device import Model

_ELEMENTWISE = ("nonneg", "nonpos", "pos", "neg", "bounds")
# Taken from examples, since cvxpy does not export all these classes, and its releases name them differently.
_X = cp.Variable(2)
_EQUALITY, _INEQUALITY = type(_X == 0), type(_X <= 0)
_PROPORTIONAL = (
    *(type(atom(_X)) for atom in (cp.abs, cp.max, cp.min, cp.cummax, cp.norm1, cp.norm_inf, cp.norm2, cp.geo_mean)),
    *(type(atom(_X, 1)) for atom in (cp.maximum, cp.minimum, cp.sum_largest)),
)
_POWER, _HUBER = type(cp.square(_X)), type(cp.huber(_X))
_SCALABLE = (_POWER, _HUBER, type(cp.quad_form(_X, np.eye(2))), cp.quad_over_lin, cp.log)


def in_per_unit(power: cp.Variable, cost: Any, constraints: list[Any], base: float) -> Model:
    """The same model on new variables. Its power and its cost keep their units."""
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    bounds = [bound for variable in variables if variable.attributes["bounds"] for bound in variable.domain]
    constraints = [*constraints, *bounds]
    with np.errstate(all="ignore"):
        rewriter = _Rewriter(_Scales(power, base, cost, constraints))
        model = Model(rewriter.expression(power), rewriter.expression(cost), [*map(rewriter.constraint, constraints)])
    model.constraints.extend(rewriter.links())
    return model


def _is_function(expression: Any) -> bool:
    """Whether it is one of cvxpy's atoms, and not a variable, a constant or a nested problem."""
    return hasattr(expression, "is_atom_convex")


def _sides(constraint: Any) -> list[Any]:
    return [constraint.expr] if isinstance(constraint, (_EQUALITY, _INEQUALITY)) else constraint.args


def _affine_parts(expression: Any) -> Iterator[Any]:
    """What its nonlinear functions are applied to."""
    if _is_function(expression) and not expression.is_affine():
        for argument in expression.args:
            if argument.is_affine() and not (expression.is_atom_convex() and expression.is_atom_concave()):
                yield argument
            yield from _affine_parts(argument)


def _finite(values: Any) -> Array:
    return np.nan_to_num(np.abs(values), nan=0.0, posinf=0.0)


def _quantities(variable: cp.Variable, slots: int) -> list[Array]:
    """Masks of the parts that may be in different units: the series of a matrix, or else the whole."""
    has_structure = any(value for key, value in variable.attributes.items() if key not in _ELEMENTWISE)
    if variable.ndim != 2 or has_structure:
        return [np.ones(variable.shape)]
    rows, columns = variable.shape
    if abs(columns - slots) <= abs(rows - slots):
        return [np.broadcast_to(line[:, None], variable.shape) for line in np.eye(rows)]
    return [np.broadcast_to(line, variable.shape) for line in np.eye(columns)]


class _Scales:
    """Each variable's typical size: that at which it weighs as much as the power in the constraints that tie them."""

    def __init__(self, power: cp.Variable, base: float, cost: Any, constraints: list[Any]) -> None:
        self._random = np.random.default_rng(0)
        # An equation is the surest sign of how two sizes relate.
        ordered = sorted(constraints, key=lambda constraint: not isinstance(constraint, _EQUALITY))
        sides = [side for constraint in ordered for side in _sides(constraint)]
        parts = [part for expression in (*sides, cost) for part in _affine_parts(expression)]
        ties = [(tie, tie.variables()) for tie in (*sides, *parts)]
        self._sizes: dict[int, Array] = {power.id: np.full(power.shape, base)}
        own = {variable.id: variable for _, variables in ties for variable in variables if variable is not power}
        self._unsized = {key: _quantities(variable, power.size) for key, variable in own.items()}
        # Where nothing ties a variable to the power, the numbers beside it give its size.
        while self._spread(ties, by_constants=False) or self._spread(ties, by_constants=True):
            pass
        for key, masks in self._unsized.items():
            self._sizes[key] = np.asarray(self._sizes.get(key, 0.0) + sum(masks))

    def of(self, variable: cp.Variable) -> Array:
        return self._sizes.get(variable.id, np.ones(variable.shape))

    def _spread(self, ties: list[tuple[Any, list[cp.Variable]]], *, by_constants: bool) -> bool:
        """Whether it found any further size."""
        found = False
        for tie, variables in ties:
            keys = [variable.id for variable in variables if self._unsized.get(variable.id)]
            if not keys or not (weights := self.at_rest(tie) if by_constants else self.swing(tie)).any():
                continue
            for key in keys:
                fits = [(mask, self._fit(tie, key, mask, weights)) for mask in self._unsized[key]]
                self._sizes[key] = np.asarray(self._sizes.get(key, 0.0) + sum(size * mask for mask, size in fits))
                self._unsized[key] = [mask for mask, size in fits if not size]
                found |= len(self._unsized[key]) < len(fits)
            if found and by_constants:
                break
        return found

    def _fit(self, tie: Any, key: int, mask: Array, weights: Array) -> float:
        """The size at which this part of a variable alone moves `tie` by `weights`, or 0 if that cannot be told."""
        trial = float(weights.max())
        far = self.swing(tie, {key: 1e3 * trial * mask})
        weight = float(np.where(far > 0, weights, 0.0).max())
        near = float(self.swing(tie, {key: trial * mask}).max()) if weight else 0.0
        if not 0 < 10 * near < far.max():
            return 0.0
        degree = round(2 * math.log(far.max() / near, 1e3)) / 2
        return trial * (weight / near) ** (1 / degree)

    def at_rest(self, expression: Any) -> Array:
        return _finite(self._probe(expression, {}))

    def swing(self, expression: Any, sizes: dict[int, Array] | None = None) -> Array:
        """How far each element moves as the variables move by their sizes."""
        rest = self._probe(expression, {})
        rest = np.where(np.isfinite(rest), rest, 0.0)
        probes = [self._probe(expression, sizes or self._sizes, sign) for sign in (1, -1, 0)]
        return np.max([_finite(probe - rest) for probe in probes], axis=0)

    def _probe(self, expression: Any, sizes: dict[int, Array], sign: int = 1) -> Any:
        """Its value at a random point, of one sign or, for 0, of both."""
        for variable in expression.variables():
            signs = sign or self._random.choice([-1, 1], variable.shape)
            shares = signs * self._random.uniform(0.5, 1, variable.shape)
            variable.save_value(np.asarray(sizes.get(variable.id, 0.0) * shares))
        try:
            return np.asarray(expression.value + np.zeros(expression.shape))
        except (ValueError, TypeError, ArithmeticError):
            # The point lies outside the domain of one of its functions.
            return np.full(expression.shape, np.nan)


class _Rewriter:
    """Every rewriting is an identity, so a poor scale can cost accuracy but cannot change the model."""

    def __init__(self, scales: _Scales) -> None:
        self._scales = scales
        # Each original is kept, so that its id stays its own.
        self._done: dict[int, tuple[Any, Any]] = {}
        self._untouched: list[Any] = []

    def constraint(self, constraint: Any) -> Any:
        sides = _sides(constraint)
        if isinstance(constraint, (_EQUALITY, _INEQUALITY)):
            # Dividing by the constant keeps a limit such as 1e9, written to mean "none", from swamping the rest.
            sizes = np.maximum(self._scales.swing(sides[0]), self._scales.at_rest(sides[0]))
            excess = cp.multiply(1 / np.where(sizes > 0, sizes, 1.0), self.expression(sides[0]))
            return excess == 0 if isinstance(constraint, _EQUALITY) else excess <= 0
        # Any other constraint is a cone, which one positive factor leaves as it is.
        size = self._size(sides)
        return constraint.copy([self.expression(side) / size for side in sides])

    def expression(self, expression: Any) -> Any:
        if id(expression) not in self._done:
            self._done[id(expression)] = expression, self._rewrite(expression)
        return self._done[id(expression)][1]

    def links(self) -> list[Any]:
        """Equations for the variables that remain inside an expression that could not be taken apart."""
        variables = {variable.id: variable for whole in self._untouched for variable in whole.variables()}
        return [variable == self.expression(variable) for variable in variables.values()]

    def _rewrite(self, expression: Any) -> Any:
        if isinstance(expression, cp.Variable):
            attributes = expression.attributes | {"bounds": None}
            return _times(self._scales.of(expression), cp.Variable(expression.shape, **attributes))
        if expression.is_constant():
            return expression
        if not _is_function(expression):
            self._untouched.append(expression)
            return expression
        return self._function(expression, [self.expression(argument) for argument in expression.args])

    def _function(self, atom: Any, arguments: list[Any]) -> Any:
        """cvxpy gives a nonlinear function variables of its own, which are as large as its arguments."""
        kind = type(atom)
        if issubclass(kind, _PROPORTIONAL):
            size = self._size(atom.args)
            return size * atom.copy([argument / size for argument in arguments])
        return self._of_scaled(atom, arguments) if issubclass(kind, _SCALABLE) else atom.copy(arguments)

    def _of_scaled(self, atom: Any, arguments: list[Any]) -> Any:
        """For a function that follows a law of its own when its first argument is scaled."""
        size, kind = self._size(atom.args[:1]), type(atom)
        first, others = arguments[0] / size, arguments[1:]
        if issubclass(kind, _HUBER):
            return size**2 * cp.huber(first, atom.M.value / size)
        if issubclass(kind, cp.quad_over_lin) and not others[0].is_constant():
            divisor = self._size(atom.args[1:])
            return size**2 / divisor * atom.copy([first, others[0] / divisor])
        scaled = atom.copy([first, *others])
        if issubclass(kind, cp.log):
            return scaled + math.log(size)
        return size ** (float(atom.p.value) if issubclass(kind, _POWER) else 2) * scaled

    def _size(self, expressions: list[Any]) -> float:
        return max(float(self._scales.swing(expression).max()) for expression in expressions) or 1.0


def _times(sizes: Array, variable: cp.Variable) -> Any:
    # A plain factor keeps what cvxpy knows of a matrix, such as its symmetry.
    return float(sizes.max()) * variable if sizes.min() == sizes.max() else cp.multiply(sizes, variable)
