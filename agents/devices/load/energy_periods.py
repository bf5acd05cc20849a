"""The spans of slots over which a load's energy is limited."""

import math
from typing import TYPE_CHECKING

from ....casefile.arrays import Array
from ....casefile.series.daily import parse_time_of_day
from ....casefile.series.source import InputSource
from ..common.periods import EnergyPeriod, PeriodSpan, daily_spans

if TYPE_CHECKING:
    from . import LoadSpec

_ROUNDING = 1e-12
_CARRIED_ROUNDING = 1e-6


def read_periods(spec: "LoadSpec", source: InputSource, low: Array, high: Array) -> list[EnergyPeriod]:
    """Return a load's energy periods, which follow one another and cover the horizon.

    `low` and `high` are the power limits, scaled by the share of each slot that is planned.
    """
    hours = source.horizon.slot_hours
    max_energy = math.inf if spec.max_energy is None else spec.max_energy
    if spec.min_energy > max_energy:
        raise source.error("min_energy", f"{spec.min_energy:.10g} is above max_energy, {max_energy:.10g}")
    periods = []
    consumed = source.state.get("consumed", 0.0)
    for span in _spans_of_a_horizon(source) if spec.due is None else _spans_between(spec.due, source):
        lowest, highest = float(low[span.slots].sum()), float(high[span.slots].sum())
        # In a later window, rounding in what was consumed is no conflict.
        allowance = _CARRIED_ROUNDING * consumed
        allowed = max_energy - consumed
        owed = 0.0 if span.ends_later else max(spec.min_energy - consumed, 0)
        warning = None
        if lowest * hours > allowed * (1 + _ROUNDING) + allowance:
            source.report_unreachable(
                "max_energy", f"is {allowed:g}, but min_power takes {lowest * hours:g}{span.name}"
            )
        if owed > highest * hours * (1 + _ROUNDING) + allowance:
            cause = f"is {owed:g}, but max_power allows only {highest * hours:g}{span.name}"
            if not (span.began_earlier or source.is_rolling):
                raise source.error("min_energy", cause)
            warning = f"min_energy {cause}, so it takes all that it can"
        lower = min(owed / hours, highest)
        upper = max(allowed / hours, lowest)
        periods.append(EnergyPeriod(span.slots, lower, upper, warning, not span.ends_later))
        consumed = 0.0
    return periods


def _spans_of_a_horizon(source: InputSource) -> list[PeriodSpan]:
    """Return the periods of a load without `due`: consecutive runs of one horizon's length.

    A need that moved on with each window of rolling dispatch would never fall due.
    """
    slots = source.horizon.slots
    left = slots - source.step % slots
    spans = [PeriodSpan(slice(0, left))]
    if left < slots:
        spans.append(PeriodSpan(slice(left, slots), ends_later=True))
    return spans


def _spans_between(due: str, source: InputSource) -> list[PeriodSpan]:
    """Return the periods from each daily `due` time to the next."""
    horizon = source.horizon
    try:
        time_of_day = parse_time_of_day(due)
    except ValueError as error:
        raise source.error("due", str(error)) from None
    if horizon.start is None:
        raise source.error(
            "due", 'needs the time of day, so set `start` in grid.toml, as in start = "2026-03-29T00:00"'
        )
    return daily_spans(horizon, time_of_day)
