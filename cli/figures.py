"""Numbers as text, and a large fleet as a few lines."""

import math
from collections.abc import Sequence

Series = dict[str, list[float]]


def largest_lines(power: Series, most: int, by: Series | None = None) -> list[tuple[str, list[float]]]:
    """The rest are added up."""
    if len(power) <= most:
        return list(power.items())
    sizes = by or power
    kept = set(sorted(power, key=lambda name: -sum(map(abs, sizes[name])))[: most - 1])
    others = [values for name, values in power.items() if name not in kept]
    rest = (f"{len(others)} others", [math.fsum(slot) for slot in zip(*others, strict=True)])
    return [*((name, values) for name, values in power.items() if name in kept), rest]


def decimals_for(largest: float) -> int:
    """Two, or enough to show four digits of a small number."""
    return min(max(2, 3 - math.floor(math.log10(abs(largest)))), 8) if abs(largest) > 1e-8 else 2


def amounts(values: Sequence[float]) -> list[str]:
    decimals = decimals_for(max(map(abs, values)))
    return [f"{value:z,.{decimals}f}" for value in values]


def amount(value: float, unit: str) -> str:
    return f"{amounts([value])[0]} {unit}".rstrip()
