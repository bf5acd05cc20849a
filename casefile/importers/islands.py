"""The parts of a network that no line joins."""

from collections.abc import Iterable


def islands_of(buses: Iterable[float], lines: Iterable[tuple[float, float]]) -> dict[float, float]:
    """For each bus, the first bus of its island. A line to a bus that is not listed joins nothing."""
    neighbours: dict[float, list[float]] = {bus: [] for bus in buses}
    for one, other in lines:
        if one in neighbours and other in neighbours:
            neighbours[one].append(other)
            neighbours[other].append(one)
    island: dict[float, float] = {}
    for first in neighbours:
        waiting = [first]
        while waiting:
            if (bus := waiting.pop()) not in island:
                island[bus] = first
                waiting += neighbours[bus]
    return island
