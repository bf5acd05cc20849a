"""Telling a second run from the stragglers of one that has finished."""

from ..casefile.grid import Grid
from ..casefile.results.result import Result


def is_of(result: Result, grid: Grid) -> bool:
    stored = result.horizon, list(result.power or result.links), result.fixed_load, result.spinning_reserve
    return stored == (grid.horizon, list(grid.agents), grid.fixed_load.tolist(), grid.spinning_reserve.tolist())


def is_a_new_run(earlier: Result, grid: Grid, joined: set[str], under_way: bool) -> bool:
    """LCs that have their schedules leave. If most of them are back, they want another."""
    if not joined:
        return False
    served = set(earlier.power or earlier.links).difference(earlier.unconfirmed_agents)
    if under_way or not is_of(earlier, grid) or len(joined) == len(grid.agents):
        return True
    return 2 * len(joined & served) > len(served) or len(earlier.lost_agents) == len(grid.agents)
