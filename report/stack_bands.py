"""The coloured bands that stand for LCs in a stacked plot. In a large microgrid, the smaller LCs share bands."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..agents.kinds import display_of
from ..casefile.arrays import Array
from .figures import PALETTE

_MAX_NAMED_IN_LARGE_GRID = 6
_GROUP_LAST_RANKS = (20, 60, 200)
_GREYS = ("#66727f", "#8d98a4", "#b2bac3", "#d3d8de")


@dataclass(frozen=True)
class Band:
    """The power of one LC or a group of LCs, as it is drawn in a stack.

    `given` and `taken` are the power into and out of the bus, and both are positive. They are summed separately, so
    that a group's members do not cancel.
    """

    name: str
    colour: str
    given: Array
    taken: Array


def _rank_by_energy(power: Mapping[str, list[float]]) -> list[str]:
    """Return the LCs' names, starting with the one that moves the most energy."""
    return sorted(power, key=lambda name: -float(np.abs(power[name]).sum()))


def active_lcs(power: Mapping[str, list[float]]) -> list[str]:
    """Return the LCs whose power is more than rounding error, starting with the one that moves the most energy."""
    peaks = {name: max(map(abs, values)) for name, values in power.items()}
    noise = 1e-6 * max(peaks.values())
    return [name for name in _rank_by_energy(power) if peaks[name] > noise]


def make_bands(power: Mapping[str, list[float]], kinds: Mapping[str, str]) -> list[Band]:
    """Return the bands of a stack, in order from the axis outward."""

    def band(name: str, colour: str, members: list[str]) -> Band:
        rows = np.array([power[member] for member in members])
        return Band(name, colour, rows.clip(min=0).sum(axis=0), (-rows).clip(min=0).sum(axis=0))

    ranked = _rank_by_energy(power)
    named = ranked if len(ranked) <= len(PALETTE) else ranked[:_MAX_NAMED_IN_LARGE_GRID]
    colours = _choose_colours(named, kinds)
    # The steadiest go next to the axis, where they do not shake the bands beyond them.
    bands = sorted((band(name, colours[name], [name]) for name in named), key=_variability)
    start = len(named)
    for end, grey in zip((*_GROUP_LAST_RANKS, len(ranked)), _GREYS, strict=True):
        if members := ranked[start:end]:
            name = members[0] if len(members) == 1 else f"LCs ranked {start + 1}–{start + len(members):,}"
            bands.append(band(name, grey, members))
        start = end
    return bands


def _variability(band: Band) -> float:
    """Return the coefficient of variation of a band's power."""
    flow = band.given + band.taken
    return float(flow.std() / flow.mean()) if flow.any() else np.inf


def _choose_colours(names: list[str], kinds: Mapping[str, str]) -> dict[str, str]:
    """Return a colour for each LC. The largest of each kind gets the usual colour, such as yellow for solar."""
    colours: dict[str, str] = {}
    for name in names:
        colour = display_of(kinds.get(name)).colour
        if colour and colour not in colours.values():
            colours[name] = colour
    free = [colour for colour in PALETTE if colour not in colours.values()]
    return colours | dict(zip((name for name in names if name not in colours), free, strict=False))
