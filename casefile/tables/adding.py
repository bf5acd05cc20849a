"""The rows that a list in `where` gives for one time, added up."""

from collections.abc import Sequence

import numpy as np

from .frame import Frame
from .numerals import Numbers
from .spec import TimedFile


def add_rows(
    frame: Frame, columns: Sequence[int], numbers: Numbers, by_time: list[list[int]], spec: TimedFile
) -> tuple[list[int], Numbers]:
    """One row to stand for each time, and numbers in which that row has the sum, or else what spoils it."""
    groups = frame.groups or [0] * len(numbers.values)
    cells, empty = numbers.values.tolist(), frame.is_empty(columns).tolist()
    values, damage, chosen = numbers.values.copy(), dict(numbers.damage), []
    # An absent reading is not a reading of 0.
    needed = len(set(groups)) if spec.values == "meter" else 1
    for rows in by_time:
        by_group: dict[int, int] = {}
        for row in rows:
            if (
                not empty[row]
                and (first := by_group.setdefault(groups[row], row)) != row
                and cells[row] != cells[first]
            ):
                cause = f"{frame.body.line(first)} has the same time and another value; narrow `where`, or remove one"
                damage.setdefault(row, cause)
        spoilt = [row for row in rows if row in damage] or [row for row in by_group.values() if np.isnan(cells[row])]
        chosen.append((spoilt or rows)[0])
        is_whole = not spoilt and len(by_group) >= needed
        values[chosen[-1]] = sum(cells[row] for row in by_group.values()) if is_whole else np.nan
    return chosen, Numbers(values, damage)
