"""What a party that operates is told from outside, and the history that it keeps."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..casefile.errors import CaseError, did_you_mean
from ..casefile.horizon import Horizon
from .mailbox import Measurement, PendingReply, RequestRejected, SeriesPush, SlotSeries
from .measurements import MeasurementPoint, MeasurementRole, Reading, Readings
from .series.provider import LiveProvider, PushedSeries
from .state_store import StateStore

RETENTION_DAYS = 400
_MEASURED = "measured "
_MOST_SHOWN = 200


def entry_key(seconds: float) -> int:
    """Entries go by time, which outlasts a change in the length of a slot."""
    return round(1000 * seconds)


class Telemetry:
    def __init__(self, state_store: StateStore, max_data_age: float | None, *, simulated: bool) -> None:
        self._state_store, self._max_data_age, self._simulated = state_store, max_data_age, simulated
        self.readings = state_store.state("readings", Readings) or Readings()
        self._pushed = state_store.state("pushed", dict[str, PushedSeries]) or {}
        self.gauges: Mapping[str, MeasurementPoint] = {}
        self.provider: LiveProvider | None = None
        self._sums: dict[str, tuple[float, int]] = {}
        self._past: deque[tuple[float, dict[str, float]]] = deque(maxlen=_MOST_SHOWN)
        self._past_series: SlotSeries | None = None

    def begin(self, origin: Horizon, now: float, shape: type, shown: Callable[[Any], dict[str, float]]) -> None:
        """`shape` is that of the ledger's entries, and `shown` gives what the live page shows of one."""
        self.provider = LiveProvider(origin, origin.place(now)[0], self._pushed, simulated=self._simulated)
        self._past.clear()
        for key, entry in self._state_store.entries(range(entry_key(now)), shape):
            self._remember(key / 1000, shown(entry))

    @property
    def max_age(self) -> float:
        slot_seconds = 60 * self.provider.origin.slot_minutes if self.provider else 0.0
        return self._max_data_age or max(1.5 * slot_seconds, 60.0)

    def present(self, now: float) -> dict[str, float]:
        return self.readings.fresh(self.gauges, MeasurementRole.PRESENT, now - self.max_age)

    def warnings(self, now: float) -> list[str]:
        return self.readings.warnings(self.gauges, now, self.max_age, expected=not self._simulated)

    @contextmanager
    def taking(
        self,
        requests: list[tuple[Measurement | SeriesPush, PendingReply]],
        now: float,
        try_series: Callable[[], object],
    ) -> Iterator[dict[str, float]]:
        """Gives the states that were measured. Nothing is acknowledged until the block, which must store them, ends."""
        states: dict[str, float] = {}
        taken: list[tuple[PendingReply, list[str]]] = []
        for request, answer in requests:
            try:
                if isinstance(request, SeriesPush):
                    self._push(request, now, try_series)
                    taken.append((answer, []))
                else:
                    taken.append((answer, self._measure(request, now, states)))
            except RequestRejected as rejection:
                answer.set_exception(rejection)
        yield states
        for answer, warnings in taken:
            answer.set_result(warnings)

    def _measure(self, request: Measurement, now: float, states: dict[str, float]) -> list[str]:
        for key in request.values.keys() - self.gauges.keys():
            hint = did_you_mean(key, self.gauges) if self.gauges else "it has yet to hear from the coordinator"
            raise RequestRejected(key, f"is not measured here; {hint}")
        for key, measured in request.values.items():
            reading, gauge = Reading(now if request.time is None else request.time, measured), self.gauges[key]
            value = self.readings.take(key, reading, gauge, now, self.max_age)
            if value is not None and gauge.role is MeasurementRole.STATE:
                states[key] = value
            elif value is not None and gauge.series:
                total, count = self._sums.get(gauge.series, (0.0, 0))
                self._sums[gauge.series] = total + value, count + 1
        return [self.readings.complaints[key] for key in request.values if key in self.readings.complaints]

    def _push(self, request: SeriesPush, now: float, try_series: Callable[[], object]) -> None:
        known = sorted(self.provider.series_keys) if self.provider else []
        if request.key not in known:
            hint = did_you_mean(request.key, known) if known else "it has yet to hear from the coordinator"
            raise RequestRejected("key", f"{request.key!r} is not a series of this file; {hint}")
        assert self.provider is not None
        before, slot_seconds = dict(self._pushed), 60 * self.provider.origin.slot_minutes
        earlier = before.get(request.key, PushedSeries())
        self._pushed[request.key] = earlier.updated(request.times, request.values, slot_seconds, now - slot_seconds)
        try:
            try_series()
        except CaseError as error:
            self._pushed.clear()
            self._pushed.update(before)
            raise RequestRejected("values", str(error).partition(".toml: ")[2] or str(error)) from None
        self._state_store.write({"pushed": self._pushed})

    def close_slot(self, start: float, shown: dict[str, float]) -> dict[str, float]:
        """Returns the slot's measured means, which its entry must hold."""
        measured = {_MEASURED + key: total / count for key, (total, count) in self._sums.items()}
        self._sums.clear()
        self._remember(start, shown | measured)
        self._state_store.forget_before(entry_key(start - RETENTION_DAYS * 86_400))
        return measured

    def _remember(self, start: float, values: dict[str, float]) -> None:
        assert self.provider is not None
        for key, value in values.items():
            if key.startswith(_MEASURED):
                self.provider.measure(key.removeprefix(_MEASURED), start, value)
        self._past.append((start, {key: value for key, value in values.items() if not key.startswith(_MEASURED)}))
        self._past_series = None

    @property
    def past(self) -> SlotSeries:
        if self._past_series is None:
            keys = dict.fromkeys(key for _, values in self._past for key in values)
            columns = {key: [values.get(key) for _, values in self._past] for key in keys}
            self._past_series = SlotSeries([start for start, _ in self._past], columns)
        return self._past_series
