"""The JSON documents that a party serves, built from its view."""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from ....casefile.party import COORDINATOR
from ...mailbox import PartyView

Document = dict[str, Any]


def has_setpoint(view: PartyView) -> bool:
    """Return whether the party has a setpoint, as every party but the coordinator does."""
    return view.kind != COORDINATOR


def _iso_time(view: PartyView, seconds: float) -> str:
    return datetime.fromtimestamp(seconds, ZoneInfo(view.timezone)).isoformat()


def setpoint(view: PartyView, now: float) -> Document:
    """Return the document of GET /setpoint."""
    power, until, status = view.setpoint(now)
    document = {
        "power": power,
        "valid_until": _iso_time(view, until),
        "status": status,
        "time": _iso_time(view, now),
        "warnings": view.warnings,
    }
    if (on := view.is_on(now)) is not None:
        document["on"] = on
    return document


def required_columns(view: PartyView) -> list[str]:
    """Return the columns that the party's plan always has."""
    return ["power", "price"] if has_setpoint(view) else ["price"]


def slots_ended(view: PartyView, now: float) -> int:
    """Return how many slots of the plan have ended."""
    starts = view.plan.starts
    return min(max(int((now - starts[0]) // view.slot_seconds), 0), len(starts)) if starts else 0


def plan(view: PartyView, first: int) -> Document:
    """Return the document of GET /plan, from slot `first` on. The required columns are there even with no plan yet."""
    times = [_iso_time(view, start) for start in view.plan.starts[first:]]
    required = {key: [None] * len(times) for key in required_columns(view)}
    values = {key: column[first:] for key, column in view.plan.values.items()}
    return required | values | {"times": times, "statuses": view.statuses[first:]}


def is_stale(view: PartyView, now: float) -> bool:
    """Return whether a new plan is overdue."""
    return now > view.fresh_until


def health(view: PartyView, now: float, *, detailed: bool) -> Document:
    """Return the document of GET /health. Only a `detailed` one has the time of the last plan and the warnings."""
    planned_at = None if view.planned_at is None else _iso_time(view, view.planned_at)
    details = {"planned_at": planned_at, "warnings": view.warnings} if detailed else {}
    return {"status": "stale" if is_stale(view, now) else "ok", **details}
