"""Formatting of numbers for the terminal."""

import math
from collections.abc import Sequence

Series = dict[str, list[float]]


def largest_lines(power: Series, max_lines: int, by: Series | None = None) -> list[tuple[str, list[float]]]:
    """Return at most `max_lines` named series: the largest ones, and then the sum of the others.

    Size is the sum of absolute values, in `by` if that is given and otherwise in `power`.
    """
    if len(power) <= max_lines:
        return list(power.items())
    sizes = by or power
    kept = set(sorted(power, key=lambda name: -sum(map(abs, sizes[name])))[: max_lines - 1])
    others = [values for name, values in power.items() if name not in kept]
    rest = (f"{len(others)} others", [math.fsum(slot) for slot in zip(*others, strict=True)])
    return [*((name, values) for name, values in power.items() if name in kept), rest]


def decimals_for_terminal(largest: float) -> int:
    """Return two decimals, or as many as show four digits of a small number."""
    return min(max(2, 3 - math.floor(math.log10(abs(largest)))), 8) if abs(largest) > 1e-8 else 2


def amounts(values: Sequence[float]) -> list[str]:
    """Format numbers with thousands separators, all with the decimals that suit the largest."""
    decimals = decimals_for_terminal(max(map(abs, values)))
    return [f"{value:z,.{decimals}f}" for value in values]


def amount(value: float, unit: str) -> str:
    """Format one number with its unit."""
    return f"{amounts([value])[0]} {unit}".rstrip()
