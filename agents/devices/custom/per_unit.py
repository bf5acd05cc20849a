"""Automatic scaling of a user's cvxpy model, so that all the numbers that a solver sees are near 1.

A solver's tolerances are partly absolute. With variables in the millions, it reports plans as optimal that are far off.

Scaling has two passes. `_VariableScales` estimates each variable's typical size, starting from the power and spreading
through the constraints. `_Rewriter` then replaces each variable by its size times a new variable, and normalises each
constraint and each nonlinear function's argument. Both evaluate expressions at a few random points, and call no solver.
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
# The functions for which f(s·x) = s·f(x) when s > 0.
_HOMOGENEOUS = (
    *(type(atom(_X)) for atom in (cp.abs, cp.max, cp.min, cp.cummax, cp.norm1, cp.norm_inf, cp.norm2, cp.geo_mean)),
    *(type(atom(_X, 1)) for atom in (cp.maximum, cp.minimum, cp.sum_largest)),
)
_POWER, _HUBER = type(cp.square(_X)), type(cp.huber(_X))
_SCALABLE = (_POWER, _HUBER, type(cp.quad_form(_X, np.eye(2))), cp.quad_over_lin, cp.log)


def in_per_unit(power: cp.Variable, cost: Any, constraints: list[Any], base: float) -> Model:
    """Return the same model on new variables that are near 1. Its power and its cost keep their units."""
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    bounds = [bound for variable in variables if variable.attributes["bounds"] for bound in variable.domain]
    constraints = [*constraints, *bounds]
    with np.errstate(all="ignore"):
        rewriter = _Rewriter(_VariableScales(power, base, cost, constraints))
        model = Model(rewriter.expression(power), rewriter.expression(cost), [*map(rewriter.constraint, constraints)])
    model.constraints.extend(rewriter.links())
    return model


def _is_function(expression: Any) -> bool:
    """Return whether `expression` is a cvxpy atom, and not a variable, a constant or a nested problem."""
    return hasattr(expression, "is_atom_convex")


def _sides(constraint: Any) -> list[Any]:
    """Return the expressions in a constraint: left less right for a comparison, or else the cone's arguments."""
    return [constraint.expr] if isinstance(constraint, (_EQUALITY, _INEQUALITY)) else constraint.args


def _affine_parts(expression: Any) -> Iterator[Any]:
    """Yield the affine arguments of the nonlinear functions in `expression`."""
    if _is_function(expression) and not expression.is_affine():
        for argument in expression.args:
            if argument.is_affine() and not (expression.is_atom_convex() and expression.is_atom_concave()):
                yield argument
            yield from _affine_parts(argument)


def _finite_magnitude(values: Any) -> Array:
    return np.nan_to_num(np.abs(values), nan=0.0, posinf=0.0)


def _unit_masks(variable: cp.Variable, slots: int) -> list[Array]:
    """Return a mask for each part of a variable that may have its own unit: each series of a matrix, or all."""
    has_structure = any(value for key, value in variable.attributes.items() if key not in _ELEMENTWISE)
    if variable.ndim != 2 or has_structure:
        return [np.ones(variable.shape)]
    rows, columns = variable.shape
    if abs(columns - slots) <= abs(rows - slots):
        return [np.broadcast_to(line[:, None], variable.shape) for line in np.eye(rows)]
    return [np.broadcast_to(line, variable.shape) for line in np.eye(columns)]


class _VariableScales:
    """The typical size of each variable: that at which it weighs as much as the power in the constraints.

    A *relation* is an expression that relates sizes: a side of a constraint, or the argument of a nonlinear function.
    """

    def __init__(self, power: cp.Variable, base: float, cost: Any, constraints: list[Any]) -> None:
        self._random = np.random.default_rng(0)
        # An equation is the surest sign of how two sizes relate.
        ordered = sorted(constraints, key=lambda constraint: not isinstance(constraint, _EQUALITY))
        sides = [side for constraint in ordered for side in _sides(constraint)]
        parts = [part for expression in (*sides, cost) for part in _affine_parts(expression)]
        relations = [(relation, relation.variables()) for relation in (*sides, *parts)]
        self._sizes: dict[int, Array] = {power.id: np.full(power.shape, base)}
        own = {variable.id: variable for _, variables in relations for variable in variables if variable is not power}
        self._unsized = {key: _unit_masks(variable, power.size) for key, variable in own.items()}
        # Where nothing relates a variable to the power, the constants beside it give its size.
        while self._propagate(relations, by_constants=False) or self._propagate(relations, by_constants=True):
            pass
        for key, masks in self._unsized.items():
            self._sizes[key] = np.asarray(self._sizes.get(key, 0.0) + sum(masks))

    def of(self, variable: cp.Variable) -> Array:
        """Return the size of each element of `variable`."""
        return self._sizes.get(variable.id, np.ones(variable.shape))

    def _propagate(self, relations: list[tuple[Any, list[cp.Variable]]], *, by_constants: bool) -> bool:
        """Size the variables that share a relation with sized ones, or constants. Return whether any was new."""
        found = False
        for relation, variables in relations:
            keys = [variable.id for variable in variables if self._unsized.get(variable.id)]
            if not keys:
                continue
            weights = self.at_zero(relation) if by_constants else self.variation(relation)
            if not weights.any():
                continue
            for key in keys:
                fits = [(mask, self._fit(relation, key, mask, weights)) for mask in self._unsized[key]]
                self._sizes[key] = np.asarray(self._sizes.get(key, 0.0) + sum(size * mask for mask, size in fits))
                self._unsized[key] = [mask for mask, size in fits if not size]
                found |= len(self._unsized[key]) < len(fits)
            if found and by_constants:
                break
        return found

    def _fit(self, relation: Any, key: int, mask: Array, weights: Array) -> float:
        """Return the size at which this part of a variable alone moves `relation` by `weights`, or 0 if unknown.

        The movement is measured at two sizes, and fitted with a power law whose degree is a multiple of ½.
        """
        trial = float(weights.max())
        far = self.variation(relation, {key: 1e3 * trial * mask})
        weight = float(np.where(far > 0, weights, 0.0).max())
        near = float(self.variation(relation, {key: trial * mask}).max()) if weight else 0.0
        if not 0 < 10 * near < far.max():
            return 0.0
        degree = round(2 * math.log(far.max() / near, 1e3)) / 2
        return trial * (weight / near) ** (1 / degree)

    def at_zero(self, expression: Any) -> Array:
        """Return the magnitude of each element of `expression` when all variables are 0."""
        return _finite_magnitude(self._probe(expression, {}))

    def variation(self, expression: Any, sizes: dict[int, Array] | None = None) -> Array:
        """Return how far each element of `expression` moves as the variables move from 0 by their sizes."""
        origin = self._probe(expression, {})
        origin = np.where(np.isfinite(origin), origin, 0.0)
        probes = [self._probe(expression, sizes or self._sizes, sign) for sign in (1, -1, 0)]
        return np.max([_finite_magnitude(probe - origin) for probe in probes], axis=0)

    def _probe(self, expression: Any, sizes: dict[int, Array], sign: int = 1) -> Any:
        """Evaluate `expression` at a random point near the sizes, with the given sign or, for 0, mixed signs."""
        for variable in expression.variables():
            signs = sign or self._random.choice([-1, 1], variable.shape)
            shares = signs * self._random.uniform(0.5, 1, variable.shape)
            # Assigning to `value` would refuse a point that breaks the variable's own sign or structure.
            variable.save_value(np.asarray(sizes.get(variable.id, 0.0) * shares))
        try:
            return np.asarray(expression.value + np.zeros(expression.shape))
        except (ValueError, TypeError, ArithmeticError):
            # The point lies outside the domain of one of its functions.
            return np.full(expression.shape, np.nan)


class _Rewriter:
    """A translator of expressions and constraints onto scaled variables.

    Every rewriting is an identity, so a poor scale can cost accuracy but cannot change the model.
    """

    def __init__(self, scales: _VariableScales) -> None:
        self._scales = scales
        # Each original is kept, so that Python does not reuse its id.
        self._rewritten: dict[int, tuple[Any, Any]] = {}
        self._untouched: list[Any] = []

    def constraint(self, constraint: Any) -> Any:
        """Return the constraint on the scaled variables, divided by its typical size."""
        sides = _sides(constraint)
        if isinstance(constraint, (_EQUALITY, _INEQUALITY)):
            # Dividing by the constant keeps a limit such as 1e9, written to mean "none", from swamping the rest.
            sizes = np.maximum(self._scales.variation(sides[0]), self._scales.at_zero(sides[0]))
            excess = cp.multiply(1 / np.where(sizes > 0, sizes, 1.0), self.expression(sides[0]))
            return excess == 0 if isinstance(constraint, _EQUALITY) else excess <= 0
        # Any other constraint is a cone, which one positive factor leaves as it is.
        size = self._size(sides)
        return constraint.copy([self.expression(side) / size for side in sides])

    def expression(self, expression: Any) -> Any:
        """Return an equal expression on the scaled variables. Each subexpression is rewritten once."""
        if id(expression) not in self._rewritten:
            self._rewritten[id(expression)] = expression, self._rewrite(expression)
        return self._rewritten[id(expression)][1]

    def links(self) -> list[Any]:
        """Return equations that define the original variables left in expressions that could not be rewritten."""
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
        return self._apply(expression, [self.expression(argument) for argument in expression.args])

    def _apply(self, atom: Any, arguments: list[Any]) -> Any:
        """Apply `atom` to the rewritten arguments, normalised where the function allows.

        cvxpy gives a nonlinear function auxiliary variables, which are as large as its arguments.
        """
        kind = type(atom)
        if issubclass(kind, _HOMOGENEOUS):
            size = self._size(atom.args)
            return size * atom.copy([argument / size for argument in arguments])
        return self._apply_scaling_law(atom, arguments) if issubclass(kind, _SCALABLE) else atom.copy(arguments)

    def _apply_scaling_law(self, atom: Any, arguments: list[Any]) -> Any:
        """Apply `atom` to its normalised first argument, and undo that by the function's scaling law."""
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
        return max(float(self._scales.variation(expression).max()) for expression in expressions) or 1.0


def _times(sizes: Array, variable: cp.Variable) -> Any:
    # A plain factor keeps what cvxpy knows of a matrix, such as its symmetry.
    return float(sizes.max()) * variable if sizes.min() == sizes.max() else cp.multiply(sizes, variable)
