"""Recognising the MATLAB statements that scale whole columns of a MATPOWER matrix, as from kW to MW.

A factor may be a little arithmetic. That is parsed as Python and its tree is walked, so no code of the file is run.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass


def _numbered(names: str) -> dict[str, float]:
    """Return each of the space-separated names with its position, counted from 1."""
    return {name: number for number, name in enumerate(names.split(), start=1)}


# What each of the format's index functions returns, in order, as far as a dispatch can need it.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_BLOCK = r"([A-Za-z][\w.]*) \( : , (\[[\w ,]*\]|[\w :]+?) \)"
_MAX_COLUMNS = 100
# Stands for a block of columns in an expression. No MATLAB name begins with an underscore.
_COLUMNS = "_columns"
_MAX_LENGTH = 200
_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan")}


@dataclass(frozen=True)
class Scaling:
    """A statement that sets the columns `targets` to the columns `sources` times `factor`. Columns count from 0."""

    targets: list[int]
    sources: list[int]
    factor: float


class Workspace:
    """The MATLAB variables whose values are known, as a file's statements are read in turn.

    The methods take a statement as the words to the left of its `=`, `targets`, and those to the right, `expression`.
    """

    def __init__(self) -> None:
        self._values: dict[str, float] = {}
        self.define_constants()

    def define_constants(self) -> None:
        """Define the names of the format's columns, as MATPOWER's `define_constants` does."""
        for constants in _INDEX_FUNCTIONS.values():
            self._values |= constants

    def assign(self, targets: list[str], expression: list[str]) -> None:
        """Record an assignment. A variable whose new value cannot be worked out becomes unknown."""
        value = _evaluate(" ".join(expression), self._values)
        names = [word for word in targets if word not in ("[", ",", "]")]
        # The names inside an index are read, not written. `x += 1` leaves a name with a sign after it.
        for word in names if targets[0] == "[" else names[:1]:
            self._values.pop(re.split(r"\W", word)[0], None)
        if constants := _INDEX_FUNCTIONS.get("".join(expression).removesuffix("()")):
            self._values |= dict(zip(names, constants.values(), strict=False))
        elif len(targets) == 1 and targets[0].isidentifier() and value is not None:
            self._values[targets[0]] = value

    def written_columns(self, targets: list[str]) -> list[int] | None:
        """Return the columns of `matrix(:, columns)`, or None for any other target."""
        block = re.fullmatch(_BLOCK, _spaced(targets))
        return self._columns(block[2]) if block else None

    def scaling(self, targets: list[str], expression: list[str]) -> Scaling | None:
        """Return the scaling that a statement makes, or None if it is not one of a matrix's own columns."""
        text = _spaced(expression)
        written = self.written_columns(targets)
        block = re.search(_BLOCK, text)
        if not written or not block or block[1] != targets[0]:
            return None
        read = self._columns(block[2])
        factor = _evaluate(f"{text[: block.start()]} {_COLUMNS} {text[block.end() :]}", self._values, as_factor=True)
        return Scaling(written, read, factor) if read and len(read) == len(written) and factor is not None else None

    def _columns(self, text: str) -> list[int] | None:
        """Return the columns, from 0, that an index such as `[PD, QD]` or `3:4` selects, or None if unknown."""
        columns: list[int] = []
        for item in text.replace(" : ", ":").strip("[]").replace(",", " ").split():
            ends = [_evaluate(end, self._values) or 0 for end in item.split(":")]
            if len(ends) > 2 or not all(end in range(1, _MAX_COLUMNS) for end in ends):
                return None
            columns += range(int(ends[0]) - 1, int(ends[-1]))
        return columns


def _spaced(words: list[str]) -> str:
    """Join words with one space between them, and around each colon and product sign, however the file spaced them."""
    return " ".join(re.sub(r"(:|\.?\*)", r" \1 ", " ".join(words)).split())


def _evaluate(expression: str, variables: Mapping[str, float], *, as_factor: bool = False) -> float | None:
    """Return the value of plain arithmetic on numbers and known variables, or None for any other expression.

    If `as_factor`, return the number by which the expression multiplies _COLUMNS, or None if it does anything else.
    """
    # The two languages group a chain of powers differently.
    if len(expression) > _MAX_LENGTH or expression.count("^") > 1 or not re.fullmatch(r"[\w .+\-*/^()]+", expression):
        return None
    python = re.sub(r"\.(?=[*/^])", "", expression).replace("^", "**").strip()
    try:
        tree = ast.parse(python, mode="eval").body
        value = _factor(tree, variables) if as_factor else _value(tree, variables)
    except (SyntaxError, ValueError, ArithmeticError):
        return None
    return value if math.isfinite(value) else None


def _value(node: ast.expr, variables: Mapping[str, float]) -> float:
    """Return the value of an expression's tree. Raise ValueError if it is not plain arithmetic."""
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name) if name in variables:
            return variables[name]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _value(operand, variables) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operation, right) if type(operation) in _OPERATORS:
            return _OPERATORS[type(operation)](_value(left, variables), _value(right, variables))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, variables))
    raise ValueError


def _factor(node: ast.expr, variables: Mapping[str, float]) -> float:
    """Return the number by which a tree multiplies _COLUMNS. Raise ValueError if it does anything else."""
    match node:
        case ast.Name(name) if name == _COLUMNS:
            return 1.0
        case ast.BinOp(left, ast.Mult(), right) if _COLUMNS in ast.dump(right):
            return _value(left, variables) * _factor(right, variables)
        case ast.BinOp(left, ast.Mult() | ast.Div() as operation, right):
            return _OPERATORS[type(operation)](_factor(left, variables), _value(right, variables))
    raise ValueError
