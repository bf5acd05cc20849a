"""Evaluating the little MATLAB arithmetic that MATPOWER cases use to convert their units.

An expression is parsed as Python and its tree is walked. No code of the file is run.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping

# Stands for a block of columns in an expression. No MATLAB name begins with an underscore.
COLUMNS = "_columns"
_MAX_LENGTH = 200
_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan")}


def evaluate(expression: str, variables: Mapping[str, float], *, as_factor: bool = False) -> float | None:
    """Return the value of plain arithmetic on numbers and known variables, or None for any other expression.

    If `as_factor`, return the number by which the expression multiplies COLUMNS, or None if it does anything else.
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
    """Return the number by which a tree multiplies COLUMNS. Raise ValueError if it does anything else."""
    match node:
        case ast.Name(name) if name == COLUMNS:
            return 1.0
        case ast.BinOp(left, ast.Mult(), right) if COLUMNS in ast.dump(right):
            return _value(left, variables) * _factor(right, variables)
        case ast.BinOp(left, ast.Mult() | ast.Div() as operation, right):
            return _OPERATORS[type(operation)](_factor(left, variables), _value(right, variables))
    raise ValueError
