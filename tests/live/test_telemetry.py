"""Measurements, pushes and clock steps, as one party's telemetry takes them."""

from math import inf, nan
from pathlib import Path

import numpy as np
import pytest
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.series.source import InputSource
from microdispatch.live import clock as clocks
from microdispatch.live import telemetry as telemetry_module
from microdispatch.live.clock import Clock, ClockMonitor, VirtualClock
from microdispatch.live.mailbox import Measurement, Override, PendingReply, RequestRejected, SeriesDrop, SeriesPush
from microdispatch.live.measurements import MeasurementPoint, MeasurementRole
from microdispatch.live.state_store import MemoryStateStore
from microdispatch.live.telemetry import Telemetry, entry_key

ORIGIN = Horizon(3, 60, "2026-01-01T00:00:00+00:00", "UTC")
YEAR = 365 * 24
POINTS = {
    "b/energy": MeasurementPoint(MeasurementRole.STATE, 0, 10, ""),
    "b/soc": MeasurementPoint(MeasurementRole.STATE, 0, 100, "", state_key="energy", scale=0.1),
    "available": MeasurementPoint(MeasurementRole.SETTING, 0, 1, ""),
    "output": MeasurementPoint(MeasurementRole.PRESENT, 0, 6, "", "forecast"),
    "load": MeasurementPoint(MeasurementRole.PRESENT, 0, 10, "", "load", is_rated=False),
}


def at(hour):
    return ORIGIN.edge(0) + 3600 * hour


class Meter:
    """A party with the points above, which buys at 3 and sells at 1 unless other prices are pushed."""

    def __init__(self, store=None, hour=0.0):
        self.store, self.hour = store or MemoryStateStore("a"), hour
        self.telemetry = Telemetry(self.store, 300, simulated=False)
        self.provider = self.telemetry.begin(ORIGIN, at(hour), dict[str, float], dict)
        self.telemetry.points = POINTS
        self.prices()

    def prices(self):
        step = int(self.hour)
        source = InputSource(Path("a.toml"), ORIGIN.shifted(step), provider=self.provider, step=step)
        buy, sell = source.series("buy", 3.0), source.series("sell", 1.0, at_least=0)
        sell = self.provider.held_at_most(source, "sell", sell, buy, "buy")
        self.warnings = source.warnings
        return buy.tolist(), sell.tolist()

    def ask(self, request):
        reply = PendingReply()
        with self.telemetry.applying([(request, reply)], at(self.hour), self.prices) as self.state:
            self.store.write({"readings": self.telemetry.readings})
        return reply.result(0)

    def measure(self, values, hour=None):
        return self.ask(Measurement(values, None if hour is None else at(hour)))

    def push(self, key, by_hour):
        return self.ask(SeriesPush(key, [*map(at, by_hour)], [*by_hour.values()]))

    def present(self):
        return self.telemetry.present(at(self.hour))

    def step_clock(self, hours):
        self.hour += hours
        self.telemetry.shift_clock(3600 * hours)

    def close_slot(self):
        start = at(int(self.hour))
        means = self.telemetry.close_slot(start, {"power": 1.0})
        self.store.write({}, {entry_key(start): {"power": 1.0} | means})
        self.hour += 1
        return means

    def stored_hours(self):
        return [(key / 1000 - at(0)) / 3600 for key, _ in self.store.entries(range(2**62), dict)]


@pytest.fixture
def meter():
    return Meter()


@pytest.mark.parametrize(("bad", "warnings"), [(None, 0), (nan, 1), (inf, 1), (250, 1)])
def test_a_bad_value_costs_no_other_key_and_no_later_reading(meter, bad, warnings):
    assert len(meter.measure({"output": bad, "b/soc": 40})) == warnings
    assert (meter.state, meter.present()) == ({"b/energy": 4}, {})
    assert (meter.measure({"output": 5}), meter.present()) == ([], {"output": 5})


def test_an_unknown_key_costs_no_other(meter):
    (warning,) = meter.measure({"outptu": 1, "load": 2})
    assert "did you mean 'output'" in warning and meter.present() == {"load": 2}


@pytest.mark.parametrize(
    ("key", "value", "believed"),
    [("output", 7, 6), ("output", 11, None), ("load", 11, 11), ("load", 200, None), ("load", -0.1, 0)],
)
def test_only_a_rating_clips_a_high_value(meter, key, value, believed):
    assert len(meter.measure({key: value})) == 1
    assert meter.present().get(key) == believed


def test_a_setting_never_lapses_and_soc_stands_for_energy(meter):
    assert meter.measure({"available": 0}, hour=-5) == meter.measure({"b/energy": 3}) == []
    later = Meter(meter.store, hour=YEAR)
    later.measure({"b/soc": 50})
    assert (later.telemetry.settings(), later.telemetry.warnings(at(YEAR))) == ({"available": 0}, [])


def test_a_curtailed_reading_is_only_a_lower_bound(meter):
    meter.measure({"output": 5})
    meter.telemetry.points = POINTS | {"output": POINTS["output"]._replace(cap=2)}
    assert (meter.measure({"output": 1.97}), meter.present()) == ([], {})
    assert Meter(meter.store).present() == {}
    meter.telemetry.points = POINTS
    assert meter.present() == {}
    meter.measure({"output": 2})
    assert meter.present() == {}
    meter.measure({"output": 4})
    assert (meter.present(), meter.close_slot()) == ({"output": 4}, {"measured forecast": 4.5})


def test_a_price_below_the_sell_price_is_taken_and_can_be_dropped(meter):
    (warning,) = meter.push("buy", {0: 2, 1: -0.5, 2: 4})
    assert warning == "sell: is above buy in 1 slot from 2026-01-01 01:00, and is held at it there"
    assert (meter.prices(), meter.warnings) == (([2, -0.5, 4], [1, -0.5, 1]), [warning])
    assert meter.telemetry.view_fields(at(0))["pushed"]["buy"].values == [2, -0.5, 4]
    meter.ask(SeriesDrop("buy"))
    assert (meter.prices(), meter.warnings, meter.telemetry.series_version) == (([3] * 3, [1] * 3), [], 2)
    assert Meter(meter.store).prices()[0] == [3] * 3
    with pytest.raises(RequestRejected, match="key: 'bye' is not a series"):
        meter.ask(SeriesDrop("bye"))


def test_a_mistake_in_the_partys_own_file_is_left_to_be_refused(meter):
    source = InputSource(Path("a.toml"), ORIGIN, provider=meter.provider)
    assert meter.provider.held_at_most(source, "sell", np.full(3, 5.0), 3.0, "buy").tolist() == [5] * 3


def test_single_bad_pushed_values_cost_no_others(meter):
    meter.push("sell", {1: 2, 1.5: 3})
    below, missing = meter.push("sell", {0: -1, 1: None, 2: 1e300, 3: 0.5})
    assert "below 0 are taken as 0" in below and "for 2 of the times" in missing
    assert meter.prices()[1] == [0, 2.5, 1]


@pytest.mark.parametrize(("hour", "warning"), [(1, None), (2, "run out at 2026-01-01 04:00"), (4, "ran out at")])
def test_a_push_does_not_run_out_in_silence(meter, hour, warning):
    meter.push("buy", {0: 5, 2: 6})
    meter.hour = hour
    meter.prices()
    assert [warning in text for text in meter.warnings] == ([True] if warning else [])


def test_an_override_is_stored_expires_and_is_lifted(meter):
    meter.ask(Override(0.0, at(1)))
    restarted = Meter(meter.store).telemetry
    assert (restarted.override(at(0.9)), restarted.override(at(1))) == ((0, at(1)), None)
    meter.ask(Override(None, None))
    assert Meter(meter.store).telemetry.override(at(0)) is None


def test_an_override_that_has_run_out_stays_so_when_the_clock_is_set_back(meter):
    meter.ask(Override(2.0, at(1)))
    meter.telemetry.drop_expired_override(at(0.9))
    assert meter.telemetry.override(at(0.9)) == (2, at(1))
    meter.telemetry.drop_expired_override(at(1))
    assert meter.telemetry.override(at(0)) is None and Meter(meter.store).telemetry.override(at(0)) is None


def test_an_answer_says_that_it_was_not_stored(meter):
    meter.store.is_full = True
    (warning,) = meter.measure({"available": 0})
    assert "a restart would lose it" in warning and meter.telemetry.settings() == {"available": 0}
    meter.store.is_full = False
    meter.store.retry()
    meter.store.close()
    assert Meter(meter.store).telemetry.settings() == {"available": 0}


@pytest.mark.parametrize("hours", [-YEAR, -1 / 6, 1 / 30, YEAR])
@pytest.mark.parametrize("sender_steps", [True, False])
def test_readings_stay_usable_after_a_clock_step(meter, hours, sender_steps):
    meter.measure({"output": 1})
    meter.step_clock(hours)
    assert meter.present() == {"output": 1}
    meter.hour += 0.01
    assert meter.measure({"output": 2}, meter.hour if sender_steps else 0.01) == []
    assert meter.present() == {"output": 2}
    meter.hour += 0.1
    assert meter.present() == {}


def test_a_reading_from_before_a_step_back_while_down_is_stale(meter):
    meter.measure({"output": 1, "available": 0})
    earlier = Meter(meter.store, hour=-48)
    assert (earlier.present(), earlier.telemetry.settings()) == ({}, {"available": 0})
    assert (earlier.measure({"output": 2}, -48.01), earlier.present()) == ([], {"output": 2})


def test_history_and_pushes_outlast_a_jump_ahead_and_back(meter, monkeypatch):
    monkeypatch.setattr(telemetry_module, "_SLOTS_PER_PRUNING", 1)
    meter.measure({"output": 4})
    meter.close_slot()
    meter.step_clock(10 * YEAR)
    assert meter.push("buy", {1: 7, 2: 8, 3: 9}) == ["buy: all the pushed values lie in the past"]
    meter.measure({"output": 1})
    meter.close_slot()
    meter.step_clock(-10 * YEAR - 1)
    assert meter.prices()[0] == [7, 8, 9]
    meter.close_slot()
    assert meter.stored_hours() == [0, 1, 10 * YEAR + 1]
    assert meter.telemetry.past.starts == [at(0), at(1)]
    assert meter.provider._measured["forecast"].span == (at(0), at(1))


def test_history_is_bounded(meter, monkeypatch):
    monkeypatch.setattr(telemetry_module, "RETENTION_DAYS", 1)
    for _ in range(201):
        meter.close_slot()
    assert meter.stored_hours() == list(range(176, 201))


def test_a_step_is_reported_once_and_time_that_passes_is_none():
    clock = VirtualClock()
    monitor = ClockMonitor(clock)
    clock.seconds, clock.offset = 1e6, 1
    assert monitor.step() == 0
    clock.offset -= 600
    assert (monitor.step(), monitor.step()) == (-600, 0)


def test_a_step_of_the_real_clock_is_seen(monkeypatch):
    monitor, wall = ClockMonitor(Clock()), clocks.time.time
    assert monitor.step() == 0
    monkeypatch.setattr(clocks.time, "time", lambda: wall() - 600)
    assert monitor.step() == pytest.approx(-600, abs=1)
