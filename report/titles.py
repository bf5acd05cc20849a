"""The title of a page."""

from collections.abc import Sequence
from datetime import datetime, time

from msgspec.structs import replace

from ..casefile.horizon import Horizon

_MAX_NAMES, _MAX_NAME_LENGTH = 4, 24


def page_title(subject: str, horizon: Horizon, names: Sequence[str]) -> str:
    """Return a title such as "Plan for Mon 15 Jun 2026: chp, wind and battery"."""
    return f"{subject} {_describe_period(horizon)}" + (f": {_list_names(names)}" if names else "")


def _describe_period(horizon: Horizon) -> str:
    edges = replace(horizon, slots=horizon.slots + 1).slot_starts()
    if not edges:
        minutes = horizon.slots * horizon.slot_minutes
        amount, unit = (minutes, "minute") if minutes < 60 else (minutes / 60, "hour")
        return f"{amount:,g} {unit}{'' if amount == 1 else 's'}"
    start, last, end = edges[0], edges[-2], edges[-1]
    one_day = start.date() == last.date()
    if start.time() == end.time() == time():
        return f"{start:%a} {_format_date(start)}" if one_day else f"{_format_date(start)} to {_format_date(last)}"
    end_date = "" if one_day else f"{_format_date(end)}, "
    return f"{_format_date(start)}, {start:%H:%M} to {end_date}{end:%H:%M}"


def _format_date(moment: datetime) -> str:
    return f"{moment.day} {moment:%b %Y}"


def _list_names(names: Sequence[str]) -> str:
    named = names if len(names) <= _MAX_NAMES else names[: _MAX_NAMES - 1]
    parts = [name if len(name) <= _MAX_NAME_LENGTH else f"{name[: _MAX_NAME_LENGTH - 1]}…" for name in named]
    if len(named) < len(names):
        parts.append(f"{len(names) - len(named):,} more")
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
