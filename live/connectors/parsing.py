"""Parsing of the JSON documents that a party is sent, whatever connector brings them.

Each function returns a request for the party's mailbox, or raises RequestRejected with the field at fault. A time with
no offset is in the party's time zone.
"""

import math
import re
from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from ..mailbox import Measurement, Override, PartyView, RequestRejected, SeriesPush

MAX_VALUE = 1e15
MAX_KEY_LENGTH = 200
YEARS = range(1970, 2200)

_DECIMAL = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SWITCH_STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_NO_READING = ("unavailable", "unknown")
_BOUNDED_NUMBER = f"must be a number of at most {MAX_VALUE:g} in size"
_UNUSABLE = 'is not a finite number, true, false, "on" or "off"'


def parse_measurement(body: dict[str, Any], view: PartyView, now: float) -> tuple[Measurement, list[str]]:
    """Return the measurement in a document, and a warning for each value that is unusable.

    A nested key becomes "device/key". An unusable value counts as no reading, unless every value is unusable.
    """
    fields = dict(body)
    time = None
    if (text := fields.pop("time", None)) is not None:
        time = min(_occurrences(text, "time", view), key=lambda occurrence: abs(occurrence - now))
    values: dict[str, float | None] = {}
    unusable = []
    for key, value in _flatten(fields, "", view.gauges):
        if key in values:
            raise RequestRejected(key, "is given twice")
        values[key] = _measured_value(value)
        if values[key] is None and not _is_missing(value):
            unusable.append(key)
    if not values:
        raise RequestRejected("body", 'holds no measurement, such as {"power": 1.5}')
    if len(unusable) == len(values):
        raise RequestRejected(unusable[0], _UNUSABLE)
    return Measurement(values, time), [f"{key} {_UNUSABLE}, and is ignored" for key in unusable]


def parse_series_push(key: str, body: dict[str, Any], view: PartyView) -> SeriesPush:
    """Return new values of the series `key`, from `times` in any order and a value, which may be missing, for each."""
    _check_fields(body, "a series", ("times", "values"))
    for field in ("times", "values"):
        if not isinstance(body[field], list) or not body[field]:
            raise RequestRejected(field, "must be a list of at least one entry")
    if len(body["values"]) != len(body["times"]):
        raise RequestRejected("values", f"has {len(body['values'])} entries, but `times` has {len(body['times'])}")
    times = _series_times([_occurrences(text, f"times[{index}]", view) for index, text in enumerate(body["times"])])
    by_time: dict[float, float | None] = {}
    for index, (time, given) in enumerate(zip(times, body["values"], strict=True)):
        value = None if _is_missing(given) else _bounded_number(given, f"values[{index}]")
        if by_time.setdefault(time, value) != value:
            raise RequestRejected(f"times[{index}]", "is given twice, with different values")
    if all(value is None for value in by_time.values()):
        raise RequestRejected("values", "holds no number")
    rising = sorted(by_time)
    return SeriesPush(checked_key(key), rising, [by_time[time] for time in rising])


def parse_override(body: dict[str, Any], view: PartyView, now: float) -> Override:
    """Return the override in a document. It must have an end, and that must be in the future."""
    _check_fields(body, "an override", ("power", "until"))
    power = _bounded_number(body["power"], "power")
    future = [time for time in _occurrences(body["until"], "until", view) if time > now]
    if not future:
        present = datetime.fromtimestamp(now, ZoneInfo(view.timezone)).isoformat(timespec="seconds")
        raise RequestRejected("until", f"must be later than the present time, which is {present}")
    return Override(power, future[0])


def checked_key(key: str) -> str:
    """Return `key`, or refuse a long one: the party's search for the nearest known key would be slow."""
    if len(key) > MAX_KEY_LENGTH:
        raise RequestRejected(key[:40] + "...", f"is longer than {MAX_KEY_LENGTH} characters")
    return key


def _check_fields(body: dict[str, Any], what: str, fields: tuple[str, str]) -> None:
    hint = f"{what} has `{fields[0]}` and `{fields[1]}`"
    for field in body:
        if field not in fields:
            raise RequestRejected(checked_key(field), f"is not known; {hint}")
    for field in fields:
        if field not in body:
            raise RequestRejected(field, f"is missing; {hint}")


def _flatten(body: dict[str, Any], prefix: str, points: Collection[str]) -> Iterator[tuple[str, object]]:
    """Yield each value with its whole key. A site's device with no reading has none for any of its points."""
    devices = {point.rpartition("/")[0] for point in points if "/" in point}
    for name, value in body.items():
        key = checked_key(prefix + name)
        if isinstance(value, dict) and value and (key in devices or key not in points):
            yield from _flatten(value, key + "/", points)
        elif key in devices and key not in points and _is_missing(value):
            yield from ((point, None) for point in points if point.startswith(key + "/"))
        else:
            yield key, value


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _NO_READING)


def _number(value: object) -> float | None:
    """Return a finite number, which may be written in a string, or None for anything else."""
    if isinstance(value, str) and _DECIMAL.fullmatch(value.strip()):
        value = float(value.strip())
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return None


def _bounded_number(value: object, field: str) -> float:
    number = _number(value)
    if number is None or abs(number) > MAX_VALUE:
        raise RequestRejected(field, _BOUNDED_NUMBER)
    return number


def _measured_value(value: object) -> float | None:
    if isinstance(value, bool):
        return float(value)
    if isinstance(value, str) and value.strip().lower() in _SWITCH_STATES:
        return _SWITCH_STATES[value.strip().lower()]
    return _number(value)


def _occurrences(text: Any, field: str, view: PartyView) -> list[float]:
    """Return the times that a text can mean: one, or two for a local time in the hour that the clocks repeat."""
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise RequestRejected(field, "must be a time in ISO 8601, such as 2026-06-01T14:00:00+02:00") from None
    if moment.year not in YEARS:
        raise RequestRejected(field, f"must be in the years {YEARS[0]} to {YEARS[-1]}")
    zone = moment.tzinfo or ZoneInfo(view.timezone)
    first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    return [first, second] if second > first else [first]


def _series_times(occurrences: list[list[float]]) -> list[float]:
    """Choose an occurrence for each time of a series, so that the times rise, or else fall, if they can.

    In any other order, a repeated local time means its first occurrence where it first appears.
    """
    if rising := _rising_times(occurrences):
        return rising
    if rising := _rising_times(occurrences[::-1]):
        return rising[::-1]
    seen = set()
    times = []
    for options in occurrences:
        times.append(options[-1] if options[0] in seen else options[0])
        seen.add(options[0])
    return times


def _rising_times(occurrences: list[list[float]]) -> list[float] | None:
    times: list[float] = []
    for options in occurrences:
        later = [time for time in options if not times or time > times[-1]]
        if not later:
            return None
        times.append(later[0])
    return times
