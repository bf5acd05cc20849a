"""What a party answers, from its view."""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from ....casefile.party import COORDINATOR
from ...mailbox import PartyView

Document = dict[str, Any]


def has_setpoint(view: PartyView) -> bool:
    return view.kind != COORDINATOR


def _stamp(view: PartyView, seconds: float) -> str:
    return datetime.fromtimestamp(seconds, ZoneInfo(view.timezone)).isoformat()


def setpoint(view: PartyView, now: float) -> Document:
    power, until, status = view.setpoint(now)
    return {
        "power": power,
        "valid_until": _stamp(view, until),
        "status": status,
        "time": _stamp(view, now),
        "warnings": view.warnings,
    } | ({} if (on := view.is_on(now)) is None else {"on": on})


def slots_ended(view: PartyView, now: float) -> int:
    starts = view.plan.starts
    return min(max(int((now - starts[0]) // view.slot_seconds), 0), len(starts)) if starts else 0


def plan(view: PartyView, first: int) -> Document:
    """Even with no plan yet, it has the keys that a client counts on."""
    times = [_stamp(view, start) for start in view.plan.starts[first:]]
    always = {key: [None] * len(times) for key in (("power", "price") if has_setpoint(view) else ("price",))}
    values = {key: each[first:] for key, each in view.plan.values.items()}
    return always | values | {"times": times, "statuses": view.statuses[first:]}


def is_stale(view: PartyView, now: float) -> bool:
    return now > view.fresh_until


def health(view: PartyView, now: float, *, detailed: bool) -> Document:
    planned_at = None if view.planned_at is None else _stamp(view, view.planned_at)
    details = {"planned_at": planned_at, "warnings": view.warnings} if detailed else {}
    return {"status": "stale" if is_stale(view, now) else "ok", **details}
