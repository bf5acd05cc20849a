"""The JSON documents that a party serves, built from its view."""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from ....casefile.party import COORDINATOR
from ...mailbox import PartyView
from ...series.pushed import PushedSeries

Document = dict[str, Any]

MODES = ["self_consumption", "hold", "charge", "discharge"]
HEALTH_STATUSES = ["ok", "stale", "impaired"]
# A plan that is dated further ahead than this shows that the clock has been set back.
_CLOCK_TOLERANCE_SECONDS = 5.0


def has_setpoint(view: PartyView) -> bool:
    """Return whether the party has a setpoint, as every party but the coordinator does."""
    return view.kind != COORDINATOR


def _iso_time(view: PartyView, seconds: float) -> str:
    return datetime.fromtimestamp(seconds, ZoneInfo(view.timezone)).isoformat()


def setpoint(view: PartyView, now: float) -> Document:
    """Return the document of GET /setpoint."""
    power, until, status = view.setpoint(now)
    override = view.override
    if override and override.until is not None and now < override.until:
        status = "override"
        until = min(until, override.until)
    document = {
        "power": power,
        "valid_until": _iso_time(view, until),
        "status": status,
        "time": _iso_time(view, now),
        "warnings": view.warnings,
    }
    if (on := view.is_on(now)) is not None:
        document["on"] = on
    return document | _commands(view, now)


def member_keys(view: PartyView, quantity: str) -> list[str]:
    """Return the columns of a site's plan that give one quantity of its devices, such as "battery/power"."""
    return [key for key in view.plan.values if key.endswith("/" + quantity)]


def is_mode(key: str) -> bool:
    """Return whether a key of `PartyView.commands` is a mode. The others are limits."""
    return key.rpartition("/")[2] == "mode"


def _commands(view: PartyView, now: float) -> Document:
    """Return the present modes and limits, and for a site what each of its devices is to do."""
    slot = slots_ended(view, now)
    if slot == len(view.plan.starts) or now < view.plan.starts[0]:
        return {key: _fallback_mode(view, key) if is_mode(key) else None for key in view.commands}
    commands: Document = {key: column[slot] for key, column in view.commands.items()}
    for key in member_keys(view, "power"):
        commands[key] = view.plan.values[key][slot] or 0.0
    for key in member_keys(view, "on"):
        commands[key] = bool(view.plan.values[key][slot])
    return commands


def _fallback_mode(view: PartyView, key: str) -> str:
    """Return the mode for a time that the view does not cover. The inverter is left to itself unless a power is set."""
    if key != "mode" or view.fallback_power == 0:
        return "self_consumption"
    return "discharge" if view.fallback_power > 0 else "charge"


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
    values = {key: column[first:] for key, column in (view.plan.values | view.commands).items()}
    return required | values | {"times": times, "statuses": view.statuses[first:]}


def series(view: PartyView, key: str) -> Document:
    """Return the document of GET /series/KEY: what was pushed and is still kept, and when its last value ends."""
    pushed = view.pushed.get(key, PushedSeries())
    bounds = [_iso_time(view, bound) for bound in pushed.bounds]
    return {"times": bounds[:-1], "values": pushed.values, "until": bounds[-1] if bounds else None}


def plan_problem(view: PartyView, now: float) -> str:
    """Return why the party has no current plan, or "" if it has one."""
    if view.planned_at is None:
        return "there is no plan yet"
    if max([view.planned_at, *view.plan.starts[:1]]) > now + _CLOCK_TOLERANCE_SECONDS:
        return "the plan lies in the future, because the clock has been set back"
    if now > view.fresh_until:
        return "the plan is stale, and a new one is overdue"
    return ""


def health(view: PartyView, now: float, *, detailed: bool) -> Document:
    """Return the document of GET /health. Only a `detailed` one has more than the status."""
    problems = view.problems
    status = "impaired" if problems else "ok"
    if problem := plan_problem(view, now):
        problems = [problem, *problems]
        status = "stale"
    if not detailed:
        return {"status": status}
    planned_at = None if view.planned_at is None else _iso_time(view, view.planned_at)
    return {"status": status, "planned_at": planned_at, "warnings": view.warnings, "problems": problems}
