"""A live party's inputs from outside, which are measurements and pushed series, and its history of past slots."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import Any

from msgspec import Struct

from ..casefile.errors import CaseError, did_you_mean
from ..casefile.horizon import Horizon
from .mailbox import Measurement, Override, PendingRequest, RequestRejected, SeriesDrop, SeriesPush, SlotSeries
from .measurements import MeasurementPoint, MeasurementRole, Reading
from .series.provider import LiveProvider, PushedSeries
from .state_store import StateStore

RETENTION_DAYS = 400
# The prefix of those details of a stored entry that are a series' measured mean.
_MEASURED = "measured "
_PAST_SLOTS_SHOWN = 200
# A meter may read a little beyond a rating. Much more is a fault, or a mistake of units.
_TOLERATED_SHARE = 0.25
_CLOCK_SKEW = 60.0


def entry_key(seconds: float) -> int:
    """Return the key of the stored entry of the slot that begins then. Unlike a step, it outlasts a new slot length."""
    return round(1000 * seconds)


class Readings(Struct):
    """The latest valid reading of each measurement point, and a warning for each whose very latest was suspect."""

    latest: dict[str, Reading] = {}
    complaints: dict[str, str] = {}

    def add(self, key: str, reading: Reading, point: MeasurementPoint, now: float, max_age: float) -> float | None:
        """Check and keep a reading. Return its value, clipped to the point's range, or None if it is ignored."""
        value = min(max(reading.value, point.low), point.high)
        margin = _TOLERATED_SHARE * (point.high - point.low)
        out_of_range = f"{key} was measured as {reading.value:.6g}, outside {point.low:.6g} to {point.high:.6g}"
        earlier = self.latest.get(key)
        if now - reading.time > max_age or (earlier and reading.time < earlier.time <= now):
            self.complaints[key] = f"a measurement of {key} came {now - reading.time:.0f} s late, and is ignored"
        elif reading.time - now > max(_CLOCK_SKEW, max_age):
            self.complaints[key] = f"a measurement of {key} is {reading.time - now:.0f} s in the future, and is ignored"
        elif not abs(value - reading.value) <= margin:
            self.complaints[key] = f"{out_of_range}, and is ignored"
        else:
            self.latest[key] = Reading(min(reading.time, now), value)
            self.complaints.pop(key, None)
            if abs(value - reading.value) > 1e-6 * margin:
                self.complaints[key] = f"{out_of_range}, and is taken as {value:.6g}"
            return value
        return None


class Telemetry:
    """The measurements, pushed series and history of one party. It rejects every request until `begin` is called."""

    def __init__(self, state_store: StateStore, max_data_age: float | None, *, simulated: bool) -> None:
        self.readings = state_store.state("readings", Readings) or Readings()
        self.points: Mapping[str, MeasurementPoint] = {}
        """The measurement points by key. The party sets them."""
        self.provider: LiveProvider | None = None
        self.series_version = 0
        """A number that rises with each push or drop of a series."""
        self._override = state_store.state("override", Override)
        self._state_store = state_store
        self._max_data_age = max_data_age
        self._simulated = simulated
        self._pushed = state_store.state("pushed", dict[str, PushedSeries]) or {}
        self._slot_sums: dict[str, tuple[float, int]] = {}
        """For each series, the sum and the number of its measurements in the present slot."""
        self._past: deque[tuple[float, dict[str, float]]] = deque(maxlen=_PAST_SLOTS_SHOWN)
        self._past_series: SlotSeries | None = None

    def begin(
        self, origin: Horizon, now: float, shape: type, values: Callable[[Any], dict[str, float]]
    ) -> LiveProvider:
        """Make and return the series provider for these slots, and load the history before `now`.

        `shape` is the type of the stored entries, and `values` gives what the history holds of one.
        """
        self.provider = LiveProvider(origin, origin.place(now)[0], self._pushed, simulated=self._simulated)
        self._past.clear()
        for key, entry in self._state_store.entries(range(entry_key(now)), shape):
            self._add_to_history(key / 1000, values(entry))
        return self.provider

    @property
    def max_age(self) -> float:
        """The age in seconds beyond which a measurement is stale."""
        slot_seconds = 60 * self.provider.origin.slot_minutes if self.provider else 0.0
        return self._max_data_age or max(1.5 * slot_seconds, 60.0)

    @property
    def series_keys(self) -> list[str]:
        """The keys of the series that can be pushed."""
        return sorted(self.provider.series_keys) if self.provider else []

    @property
    def past(self) -> SlotSeries:
        """The latest slots of the history, as the live page shows them."""
        if self._past_series is None:
            keys = dict.fromkeys(key for _, values in self._past for key in values)
            columns = {key: [values.get(key) for _, values in self._past] for key in keys}
            self._past_series = SlotSeries([start for start, _ in self._past], columns)
        return self._past_series

    def measured_since(self, since: float, role: MeasurementRole) -> dict[str, float]:
        """Return the latest value of each point of a role that has been measured since that time."""
        return {
            self.points[key].target(key): reading.value * self.points[key].scale
            for key, reading in self.readings.latest.items()
            if key in self.points and self.points[key].role is role and reading.time >= since
        }

    def present(self, now: float) -> dict[str, float]:
        """Return the fresh measurements that replace values of series in the present slot."""
        return self.measured_since(now - self.max_age, MeasurementRole.PRESENT)

    def settings(self) -> dict[str, float]:
        """Return the latest value of each setting, however old it is."""
        return self.measured_since(-inf, MeasurementRole.SETTING)

    def override(self, now: float) -> Override | None:
        """Return the owner's override, unless there is none or it has expired."""
        override = self._override
        return override if override and (override.until is None or now < override.until) else None

    def view_fields(self, now: float) -> dict[str, Any]:
        """Return the fields of a `PartyView` that come from here."""
        return {
            "measurements": {key: reading for key, reading in self.readings.latest.items() if key in self.points},
            "pushed": dict(self._pushed),
            "override": self.override(now),
            "past": self.past,
            "gauges": {key: point.meaning for key, point in self.points.items()},
            "series_keys": self.series_keys,
        }

    def shift_clock(self, seconds: float) -> None:
        """Keep the ages of the readings after the clock has stepped by `seconds`."""
        latest = self.readings.latest
        self.readings.latest = {key: Reading(reading.time + seconds, reading.value) for key, reading in latest.items()}

    def warnings(self, now: float) -> list[str]:
        """Return a warning for each measurement that is suspect or stale, and one if a real site has sent none."""
        warnings = [text for key, text in self.readings.complaints.items() if key in self.points]
        for key, reading in self.readings.latest.items():
            if key in self.points and now - reading.time > self.max_age:
                warnings.append(f"the last measurement of {key} is stale, so it goes by its own model")
        if not self._simulated and self.readings.latest.keys().isdisjoint(self.points):
            warnings.append("it has no measurement, so it goes by its own model")
        return warnings

    @contextmanager
    def applying(
        self, requests: list[PendingRequest], now: float, check_series: Callable[[], object]
    ) -> Iterator[dict[str, float]]:
        """Apply requests, and yield the parts of the state that they measured.

        No request is acknowledged until the block ends, and the block must store the state and the readings.
        `check_series` is called after each push, and rejects it by raising CaseError.
        """
        measured_state: dict[str, float] = {}
        accepted = []
        for request, reply in requests:
            try:
                if isinstance(request, SeriesPush):
                    self._push(request, now, check_series)
                    accepted.append((reply, []))
                elif isinstance(request, SeriesDrop):
                    self._pushed.pop(request.key, None)
                    self.series_version += 1
                    self._state_store.write({"pushed": self._pushed})
                    accepted.append((reply, []))
                elif isinstance(request, Override):
                    self._override = None if request.power is None else request
                    self._state_store.write({"override": self._override})
                    accepted.append((reply, []))
                else:
                    accepted.append((reply, self._measure(request, now, measured_state)))
            except RequestRejected as rejection:
                reply.set_exception(rejection)
        yield measured_state
        for reply, warnings in accepted:
            reply.set_result(warnings)

    def close_slot(self, start: float, values: dict[str, float]) -> dict[str, float]:
        """Add a finished slot to the history. Return its measured means, which its stored entry must hold."""
        means = {_MEASURED + key: total / count for key, (total, count) in self._slot_sums.items()}
        self._slot_sums.clear()
        self._add_to_history(start, values | means)
        self._state_store.forget_before(entry_key(start - RETENTION_DAYS * 86_400))
        return means

    def _measure(self, request: Measurement, now: float, measured_state: dict[str, float]) -> list[str]:
        """Apply a measurement, adding any part of the state to `measured_state`, and return its warnings."""
        for key in request.values:
            if key not in self.points:
                raise RequestRejected(key, f"is not measured here; {_hint(key, self.points)}")
        time = now if request.time is None else request.time
        for key, measured in request.values.items():
            point = self.points[key]
            if measured is None:
                continue
            value = self.readings.add(key, Reading(time, measured), point, now, self.max_age)
            if value is not None and point.role is MeasurementRole.STATE:
                measured_state[point.target(key)] = value * point.scale
            elif value is not None and point.series:
                total, count = self._slot_sums.get(point.series, (0.0, 0))
                self._slot_sums[point.series] = total + value, count + 1
        return [self.readings.complaints[key] for key in request.values if key in self.readings.complaints]

    def _push(self, request: SeriesPush, now: float, check_series: Callable[[], object]) -> None:
        """Apply and store a pushed series, or undo it if the party cannot be built with it."""
        key = request.key
        if self.provider is None or key not in self.series_keys:
            raise RequestRejected("key", f"{key!r} is not a series of this file; {_hint(key, self.series_keys)}")
        before = dict(self._pushed)
        slot_seconds = 60 * self.provider.origin.slot_minutes
        earlier = before.get(key, PushedSeries())
        self._pushed[key] = earlier.updated(request.times, request.values, slot_seconds, now - slot_seconds)
        try:
            check_series()
        except CaseError as error:
            # The provider holds this same dictionary.
            self._pushed.clear()
            self._pushed.update(before)
            raise RequestRejected("values", str(error).partition(".toml: ")[2] or str(error)) from None
        self.series_version += 1
        self._state_store.write({"pushed": self._pushed})

    def _add_to_history(self, start: float, values: dict[str, float]) -> None:
        """Give a slot's measured means to the forecasts, and its other values to the live page."""
        assert self.provider is not None
        for key, value in values.items():
            if key.startswith(_MEASURED):
                self.provider.measure(key.removeprefix(_MEASURED), start, value)
        self._past.append((start, {key: value for key, value in values.items() if not key.startswith(_MEASURED)}))
        self._past_series = None


def _hint(key: str, known: Iterable[str]) -> str:
    return did_you_mean(key, known) if known else "it has yet to hear from the coordinator"
