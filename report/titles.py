"""What a page is about, in a line."""

from collections.abc import Sequence
from datetime import datetime, time

from msgspec.structs import replace

from ..casefile.horizon import Horizon

_MOST_NAMES, _MOST_LETTERS = 4, 24


def page_title(subject: str, horizon: Horizon, names: Sequence[str]) -> str:
    """Such as "Plan for Mon 15 Jun 2026: chp, wind and battery"."""
    return f"{subject} {_span(horizon)}" + (f": {_some_of(names)}" if names else "")


def _span(horizon: Horizon) -> str:
    edges = replace(horizon, slots=horizon.slots + 1).slot_starts()
    if not edges:
        minutes = horizon.slots * horizon.slot_minutes
        amount, unit = (minutes, "minute") if minutes < 60 else (minutes / 60, "hour")
        return f"{amount:,g} {unit}{'s' * (amount != 1)}"
    start, last, end = edges[0], edges[-2], edges[-1]
    one_day = start.date() == last.date()
    if start.time() == end.time() == time():
        return f"{start:%a} {_day(start)}" if one_day else f"{_day(start)} to {_day(last)}"
    return f"{_day(start)}, {start:%H:%M} to {'' if one_day else f'{_day(end)}, '}{end:%H:%M}"


def _day(moment: datetime) -> str:
    return f"{moment.day} {moment:%b %Y}"


def _some_of(names: Sequence[str]) -> str:
    named = names if len(names) <= _MOST_NAMES else names[: _MOST_NAMES - 1]
    parts = [name if len(name) <= _MOST_LETTERS else f"{name[: _MOST_LETTERS - 1]}…" for name in named]
    if len(named) < len(names):
        parts.append(f"{len(names) - len(named):,} more")
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
