"""A live party's inputs from outside, which are measurements and pushed series, and its history of past slots."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from math import ceil, inf
from typing import Any

from ..casefile.errors import CaseError, did_you_mean
from ..casefile.horizon import Horizon
from ..casefile.limits import MAX_MAGNITUDE
from .mailbox import Measurement, Override, PendingRequest, RequestRejected, SeriesDrop, SeriesPush, SlotSeries
from .measurements import MeasurementPoint, MeasurementRole, Reading
from .readings import Readings, is_near_cap
from .series.provider import LiveProvider, PushedSeries
from .state_store import StateStore

RETENTION_DAYS = 400
# The prefix of those details of a stored entry that are a series' measured mean.
_MEASURED = "measured "
_PAST_SLOTS_SHOWN = 200
_SLOTS_PER_PRUNING = 100
_MAX_HINTS = 10
# Pushed values are kept this long after their time, in case the clock is set back.
_PUSH_KEPT_SECONDS = 3600.0
# A reading that is dated this far ahead was taken before the clock was set back.
_FUTURE_SECONDS = 5.0


def entry_key(seconds: float) -> int:
    """Return the key of the stored entry of the slot that begins then. Unlike a step, it outlasts a new slot length."""
    return round(1000 * seconds)


class Telemetry:
    """The measurements, pushed series and history of one party. It rejects every request until `begin` is called."""

    def __init__(self, state_store: StateStore, max_data_age: float | None, *, simulated: bool) -> None:
        self.readings = state_store.state("readings", Readings) or Readings()
        self.provider: LiveProvider | None = None
        self.series_version = 0
        """A number that rises with each push or drop of a series."""
        self._override = state_store.state("override", Override)
        self._state_store = state_store
        self._max_data_age = max_data_age
        self._simulated = simulated
        self._pushed = state_store.state("pushed", dict[str, PushedSeries]) or {}
        self._points: Mapping[str, MeasurementPoint] = {}
        self._lifted_caps: dict[str, float] = {}
        """For each point whose cap has risen since its last reading, the cap before that."""
        self._clock_steps = 0.0
        self._closed_slots = 0
        self._is_history_outdated = False
        self._stored_history: Callable[[float], Iterable[tuple[float, dict[str, float]]]]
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
        self._stored_history = lambda before: (
            (key / 1000, values(entry)) for key, entry in self._state_store.entries(range(entry_key(before)), shape)
        )
        self._load_history(now)
        self.readings.backdate(now + self._slot_seconds, now - 2 * self.max_age)
        return self.provider

    @property
    def points(self) -> Mapping[str, MeasurementPoint]:
        """The measurement points by key. The party sets them."""
        return self._points

    @points.setter
    def points(self, points: Mapping[str, MeasurementPoint]) -> None:
        for key, point in self._points.items():
            if key in points and points[key].cap > point.cap:
                self._lifted_caps[key] = point.cap
        self._points = dict(points)

    @property
    def _slot_seconds(self) -> float:
        return 60 * self.provider.origin.slot_minutes if self.provider else 0.0

    @property
    def max_age(self) -> float:
        """The age in seconds beyond which a measurement is stale."""
        return self._max_data_age or max(1.5 * self._slot_seconds, 60.0)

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
        """Return the latest value of each point of a role that has been measured since that time.

        The values are keyed and scaled as in the state. Those that are only lower bounds are left out.
        """
        values = {}
        for key, reading in sorted(self.readings.latest.items(), key=lambda item: item[1].time):
            point = self.points.get(key)
            if point and point.role is role and reading.time >= since and key not in self.readings.lower_bounds:
                values[point.target(key)] = reading.value * point.scale
        return values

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

    def drop_expired_override(self, now: float) -> None:
        """Forget an override that has run out, so that it does not come back if the clock is set back."""
        if self._override and not self.override(now):
            self._override = None
            self._state_store.write({"override": None})

    def view_fields(self, now: float) -> dict[str, Any]:
        """Return the fields of a `PartyView` that come from here."""
        return {
            "measurements": {key: reading for key, reading in self.readings.latest.items() if key in self.points},
            "pushed": dict(self._pushed),
            "override": self.override(now),
            "past": self.past,
            "max_data_age": self.max_age,
            "gauges": {key: point.meaning for key, point in self.points.items()},
            "series_keys": self.series_keys,
        }

    def shift_clock(self, seconds: float) -> None:
        """Keep the ages of the readings after the clock has stepped by `seconds`.

        Pushed values and an override keep their times, which their senders gave as times of day.
        """
        self.readings.shift(seconds)
        self._clock_steps += seconds
        if seconds:
            self._is_history_outdated = True

    def warnings(self, now: float) -> list[str]:
        """Return a warning for each measurement that is suspect or stale, and one if a real site has sent none."""
        warnings = [text for key, text in self.readings.complaints.items() if key in self.points]
        ages = {
            key: now - reading.time
            for key, reading in self.readings.latest.items()
            if key in self.points and self.points[key].role is not MeasurementRole.SETTING
        }
        # A fresh `soc` makes up for a stale `energy`, and the reverse.
        fresh = {self.points[key].target(key) for key, age in ages.items() if age <= self.max_age}
        for key in ages:
            if self.points[key].target(key) not in fresh:
                warnings.append(f"the last measurement of {key} is stale, so it goes by its own model")
        if not self._simulated and not ages:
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
        if self.provider and self._is_history_outdated:
            origin = self.provider.origin
            self._reload_history(origin.edge(origin.place(now)[0]))
        # A step back while the party was down leaves readings of unknown age, which count as stale.
        self.readings.backdate(now + _FUTURE_SECONDS, now - 2 * self.max_age)
        measured_state: dict[str, float] = {}
        accepted = []
        for request, reply in requests:
            try:
                if isinstance(request, SeriesPush):
                    warnings = self._push(request, now, check_series)
                elif isinstance(request, SeriesDrop):
                    self._drop(request.key)
                    warnings = []
                elif isinstance(request, Override):
                    self._override = None if request.power is None else request
                    self._state_store.write({"override": self._override})
                    warnings = []
                else:
                    warnings = self._measure(request, now, measured_state)
                accepted.append((reply, warnings))
            except RequestRejected as rejection:
                reply.set_exception(rejection)
        yield measured_state
        for reply, warnings in accepted:
            if failure := self._state_store.failure:
                warnings.append(f"this is in use, but a restart would lose it, since {failure}")
            reply.set_result(warnings)

    def close_slot(self, start: float, values: dict[str, float]) -> dict[str, float]:
        """Add a finished slot to the history. Return its measured means, which its stored entry must hold."""
        if self._is_history_outdated or (self._past and start <= self._past[-1][0]):
            self._reload_history(start)
        means = {_MEASURED + key: total / count for key, (total, count) in self._slot_sums.items()}
        self._slot_sums.clear()
        self._add_to_history(start, values | means)
        if self._closed_slots % _SLOTS_PER_PRUNING == 0:
            # Age alone would delete everything when the clock jumps ahead.
            seconds = RETENTION_DAYS * 86_400
            self._state_store.forget_before(entry_key(start - seconds), keep=ceil(seconds / self._slot_seconds))
        self._closed_slots += 1
        return means

    def _measure(self, request: Measurement, now: float, measured_state: dict[str, float]) -> list[str]:
        """Apply a measurement, adding any part of the state to `measured_state`, and return its warnings.

        Each key stands alone. The request is rejected only if none of its keys is known.
        """
        unknown = [key for key in request.values if key not in self.points]
        rejections = [
            RequestRejected(key, f"is not measured here; {_hint(key, self.points)}") for key in unknown[:_MAX_HINTS]
        ]
        if unknown and len(unknown) == len(request.values):
            raise rejections[0]
        warnings = [str(rejection) for rejection in rejections]
        time = now
        if request.time is not None:
            # The sender's clock may or may not have stepped with this one.
            time = min(request.time, request.time + self._clock_steps, key=lambda each: abs(each - now))
        for key, measured in request.values.items():
            point = self.points.get(key)
            if point is None or measured is None:
                continue
            value = self.readings.add(key, Reading(time, measured), point, now, self.max_age)
            if key in self.readings.complaints:
                warnings.append(self.readings.complaints[key])
            if value is None:
                continue
            # The first reading after a limit is lifted may have been taken before the device heard of that.
            lifted_cap = self._lifted_caps.pop(key, inf)
            if value >= point.cap or is_near_cap(value, point.cap) or is_near_cap(value, lifted_cap):
                self.readings.lower_bounds.add(key)
            elif point.role is MeasurementRole.STATE:
                measured_state[point.target(key)] = value * point.scale
            elif point.series:
                total, count = self._slot_sums.get(point.series, (0.0, 0))
                self._slot_sums[point.series] = total + value * point.scale, count + 1
        return warnings

    def _push(self, request: SeriesPush, now: float, check_series: Callable[[], object]) -> list[str]:
        """Apply and store a pushed series, and return its warnings. Undo it if the party cannot be built with it."""
        key, times = request.key, request.times
        self._require_series(key)
        assert self.provider is not None
        values = [value if value is not None and abs(value) <= MAX_MAGNITUDE else None for value in request.values]
        highest = max((value for value in values if value is not None), default=None)
        if highest is None:
            raise RequestRejected("values", f"{key}: has no value within ±{MAX_MAGNITUDE:g}")
        if highest < (minimum := self.provider.minimums.get(key, -inf)):
            raise RequestRejected("values", f"{key}: must be at least {minimum:g}, not {highest:.10g}")
        # A push that lies wholly in the past is kept, since it may be this clock that is wrong.
        since = now - max(self._slot_seconds, _PUSH_KEPT_SECONDS)
        if times[-1] < since:
            since = times[0]
        before = dict(self._pushed)
        self._pushed[key] = before.get(key, PushedSeries()).updated(times, values, self._slot_seconds, since)
        self.provider.corrections.clear()
        try:
            check_series()
        except CaseError as error:
            # The provider holds this same dictionary.
            self._pushed.clear()
            self._pushed.update(before)
            raise RequestRejected("values", str(error).partition(".toml: ")[2] or str(error)) from None
        self._store_pushed()
        warnings = []
        if key in self.provider.corrections:
            warnings.append(self.provider.corrections[key])
        if missing := values.count(None):
            warnings.append(f"{key}: nothing is pushed for {missing:,} of the times, which have no usable value")
        if self._pushed[key].last_end(inf) <= now:
            warnings.append(f"{key}: all the pushed values lie in the past")
        return warnings

    def _drop(self, key: str) -> None:
        """Forget what was pushed of a series, even of one that the file no longer has."""
        if key in self._pushed:
            del self._pushed[key]
            self._store_pushed()
        else:
            self._require_series(key)

    def _require_series(self, key: str) -> None:
        if key not in self.series_keys:
            raise RequestRejected("key", f"{key!r} is not a series of this file; {_hint(key, self.series_keys)}")

    def _store_pushed(self) -> None:
        self.series_version += 1
        self._state_store.write({"pushed": self._pushed})

    def _load_history(self, before: float) -> None:
        """Replace the history in memory by the stored slots that begin before that time."""
        assert self.provider is not None
        self._is_history_outdated = False
        self._past.clear()
        self._past_series = None
        self.provider.forget_measured()
        for start, values in self._stored_history(before):
            self._add_to_history(start, values)

    def _reload_history(self, before: float) -> None:
        """Load the history again after a clock step, which changes what is past. A failing disk leaves it short."""
        with suppress(CaseError):
            self._load_history(before)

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
