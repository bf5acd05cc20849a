"""Series under `operate`: data that runs out or is rewritten, measurements, and pushes."""

import gc
import tracemalloc
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
import pytest
from microdispatch.agents.scenarios.forecast_errors import ForecastErrorModel
from microdispatch.agents.scenarios.keys import HistorySpec
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.series.providers import ReplayProvider
from microdispatch.casefile.series.source import InputSource
from microdispatch.casefile.series.spec import SeriesTable
from microdispatch.live.series.provider import LiveProvider, PushedSeries
from microdispatch.live.series.pushed import MAX_PUSHED_VALUES

JANUARY = datetime(2026, 1, 1, tzinfo=UTC)
LOAD = {"file": "load.csv", "column": "kW", "values": "power"}
MEAN = LOAD | {"ahead": {"mean_of_days": 2}}
RUN_OUT, KEPT = "its forecast has run out", "the earlier values are kept"


def days(count):
    """The 3rd at 05:00 has 305."""
    return [100 * day + hour for day in range(1, count + 1) for hour in range(24)]


def at(hour):
    return JANUARY.timestamp() + 3600 * hour


class Party:
    def __init__(self, folder, slots=3, zone="UTC", simulated=False):
        self.file, self.pushed = folder / "load.csv", {}
        self.origin = Horizon(slots, 60, JANUARY.isoformat(), zone)
        self.provider = LiveProvider(self.origin, 0, self.pushed, simulated=simulated)

    def write(self, values):
        rows = (f"{(JANUARY + timedelta(hours=hour)).isoformat()},{value}\n" for hour, value in enumerate(values))
        self.file.write_text("".join(["time,kW\n", *rows]))

    def source(self, step, **fields):
        horizon = self.origin.shifted(step)
        self.last = InputSource(self.file.with_name("site.toml"), horizon, provider=self.provider, step=step, **fields)
        return self.last

    def series(self, step, table=LOAD, at_least=None, **fields):
        value = msgspec.convert(table, SeriesTable) if isinstance(table, dict) else table
        return self.source(step, **fields).series("load", value, at_least=at_least).tolist()

    def past_days(self, step, count):
        return self.source(step).past_days("load", msgspec.convert(LOAD, SeriesTable), count).tolist()

    def push(self, hours, values):
        self.pushed["load"] = self.pushed.get("load", PushedSeries()).updated([*map(at, hours)], values, 3600, at(0))

    def warns(self, text):
        return text in " ".join(self.last.warnings)


@pytest.fixture
def party(tmp_path):
    party = Party(tmp_path)
    party.write(days(2))
    return party


@pytest.mark.parametrize(
    ("step", "values"),
    [(46, [222, 223, 200]), (24 * 3000 + 5, [205, 206, 207]), (-24 * 500 + 23, [123, 100, 101]), (-1, [123, 100, 101])],
)
def test_beyond_the_data_the_nearest_day_repeats(party, step, values):
    assert party.series(5) == [105, 106, 107] and not party.last.warnings
    assert party.series(step) == values and party.warns(RUN_OUT)


def test_the_repeated_day_follows_the_local_clocks(tmp_path):
    party = Party(tmp_path, zone="Europe/Oslo")
    party.write(days(2))
    assert party.series(24 * 180 + 5) == [206, 207, 208]


def test_a_time_that_no_day_has_takes_a_value_of_the_file(party):
    party.write([1, 2])
    assert party.series(24 * 90 + 10) == [2, 2, 2] and party.warns(RUN_OUT)


@pytest.mark.parametrize("content", ["time,other\n2026-01-01 00:00,1\n", "", "time,kW\n2026-01-01 00:00,\n"])
def test_a_table_that_is_wrong_at_first_is_an_error(party, content):
    party.file.write_text(content)
    with pytest.raises(CaseError, match=r"site\.toml: load: .*load\.csv"):
        party.series(0)


@pytest.mark.parametrize(("ahead", "values"), [(7, [7, 7, 7]), ({"mean_of_days": 2}, [150, 151, 152])])
def test_the_present_slot_is_the_files_or_else_foreseen(party, ahead, values):
    assert party.series(47, LOAD | {"ahead": ahead})[0] == 223
    assert party.series(48, LOAD | {"ahead": ahead}) == values and not party.last.warnings


@pytest.mark.parametrize(("simulated", "present"), [(True, 2), (False, 7)])
def test_a_filled_value_is_the_present_only_in_a_simulation(tmp_path, simulated, present):
    party = Party(tmp_path, simulated=simulated)
    party.write([1, 2, "", 4, 5])
    assert party.series(2, LOAD | {"fill": "hold", "ahead": 7}) == [present, 7, 7]


@pytest.mark.parametrize("table", [LOAD, MEAN, LOAD | {"ahead": LOAD | {"scale": 2}}])
def test_a_simulation_has_the_values_of_a_replay(tmp_path, table):
    live, replayed = Party(tmp_path, simulated=True), Party(tmp_path)
    live.write(days(4))
    replayed.provider = ReplayProvider(replayed.origin, range(96))
    for step in range(96):
        assert live.series(step, table) == replayed.series(step, table)


def test_a_history_that_ended_long_ago_gives_its_last_day(party):
    assert party.series(2400, MEAN) == [200, 201, 202] and party.warns(RUN_OUT)
    assert party.past_days(2400, 5) == [[200, 201, 202]] and party.warns(RUN_OUT)


def test_measurements_override_and_extend_the_past(party):
    party.provider.measure("load", at(25), 1)
    assert party.series(48, MEAN) == [150, 51, 152]
    for hour in range(48, 24 * 500):
        party.provider.measure("load", at(hour), hour // 24)
    assert party.series(24 * 500, MEAN) == [498.5] * 3 and not party.last.warnings
    assert party.past_days(24 * 500, 2) == [[498.5, 499, 499], [498.5, 498, 498]] and not party.last.warnings
    assert party.series(24 * 600, LOAD | {"scale": 2}) == [499] * 3 and party.warns(RUN_OUT)


def test_memory_stays_flat(party):
    def go(steps):
        for step in steps:
            party.provider.measure("load", at(step - 1), 1)
            party.series(step, MEAN)
        gc.collect()  # Python's lists of free objects would count too
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = go(range(100, 300)), go(range(300, 700))
    finally:
        tracemalloc.stop()
    assert after - before < 50_000


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.unlink(),
        lambda file: file.write_text(""),
        lambda file: file.write_bytes(b"PK\x03\x04 half"),
        lambda file: file.write_text(file.read_text()[:-2]),
        lambda file: file.write_text(file.read_text().replace(",22\n", ",oops\n")),
    ],
)
def test_a_rewritten_file_is_read_unless_it_is_damaged(party, damage):
    assert party.series(0) == [100, 101, 102]
    party.write([11, 22, 33, 44])
    assert party.series(0) == [11, 22, 33]
    damage(party.file)
    for _ in range(2):
        assert party.series(0) == [11, 22, 33] and party.warns(KEPT)
    party.write([5, -6, 7])
    assert party.series(0) == [5, -6, 7] and not party.last.warnings
    assert party.series(0, at_least=0) == [5, 0, 7] and party.warns("taken as 0")


def test_what_a_device_remembers_follows_its_file(party):
    reads = []

    def size():
        reads.append(party.file.stat().st_size)
        return reads[-1]

    first = party.source(0).cached("samples", size, ["load.csv"])
    assert party.source(1).cached("samples", size, ["load.csv"]) == first and len(reads) == 1
    party.write([1])
    assert party.source(2).cached("samples", size, ["load.csv"]) < first


def test_a_wind_history_outlasts_its_files_and_follows_them(party):
    table = {"file": "load.csv", "values": "power"}
    spec = msgspec.convert({"column": "kW", "forecasts": table, "actuals": table}, HistorySpec)

    def draw():
        return ForecastErrorModel(spec, party.source(24 * 900)).draw(1, np.random.default_rng(0)).tolist()

    party.write(days(12))
    assert draw() == [[1200, 1201, 1202]] and party.warns(RUN_OUT)
    party.write(days(13))
    assert draw() == [[1300, 1301, 1302]] and len(ForecastErrorModel(spec, party.source(24 * 900)).by_farm) == 13
    party.write(days(3))
    assert len(ForecastErrorModel(spec, party.source(24 * 900)).by_farm) == 13 and party.warns(KEPT)


def test_pushed_values_are_final_means_over_time(party):
    party.push([0.5, 1, 1.5], [10, 20, 40])
    assert party.series(0, LOAD | {"scale": 2}) == [105, 30, 204]
    assert party.series(0, 4.0, left=0.5) == [10, 30, 4]
    party.pushed.clear()
    assert party.series(0, 4.0) == [4, 4, 4]


def test_a_push_is_checked_even_beyond_the_window(party):
    party.push([30, 31], [-1, 5])
    assert party.series(0, at_least=0) == [100, 101, 102] and party.warns("load: values below 0 are taken as 0")
    assert party.series(30, at_least=0) == [0, 5, 208]
    assert party.series(31, at_least=0) == [5, 208, 209] and not party.warns("below 0")


@pytest.mark.parametrize("table", [LOAD, MEAN, LOAD | {"ahead": LOAD}])
def test_the_forecast_runs_out_where_the_pushes_end(party, table):
    party.push([2400, 2402], [1, 2])
    assert party.series(2401, table) == [1, 2, 2] and not party.warns(RUN_OUT)
    assert party.series(2402, table) == [2, 2, 204] and party.warns(RUN_OUT)


def test_pushes_lie_over_each_other():
    generator, pushed, expected = np.random.default_rng(1), PushedSeries(), np.full(120, np.nan)
    for since in range(60):
        times = sorted(generator.choice(range(max(since - 5, 0), since + 25), generator.integers(1, 4), False).tolist())
        values = generator.random(len(times)).tolist()
        ends = [*times[1:], times[-1] + (times[-1] - times[-2] if len(times) > 1 else 2)]
        for start, end, value in zip(times, ends, values, strict=True):
            expected[start:end] = value
        pushed = msgspec.msgpack.decode(
            msgspec.msgpack.encode(pushed.updated(times, values, 2, since)), type=PushedSeries
        )
        sums, shares = pushed.over(np.arange(since, 121.0))
        np.testing.assert_array_equal(np.where(shares, sums, np.nan), expected[since:])
        assert all(bound > since for bound in pushed.bounds[1:])
    assert pushed.updated([0], [1], 2, 500) == PushedSeries()
    many = [*map(float, range(2 * MAX_PUSHED_VALUES))]
    assert len(pushed.updated(many, many, 1, 0).values) == MAX_PUSHED_VALUES


def test_every_series_is_listed(party):
    party.source(0).within("devices[2]").series("forecast", 1.0)
    party.series(0, [1, 2, 3])
    assert party.provider.series_keys == {"devices[2].forecast", "load"}


@pytest.mark.parametrize(("slots", "warns"), [(24, False), (48, False), (5, True)])
def test_values_that_repeat_by_whole_days_give_no_warning(tmp_path, slots, warns):
    party, values = Party(tmp_path, slots), [float(slot % 7) for slot in range(slots)]
    party.file.write_text("\n".join(["kW", *map(str, values)]))
    for table in (values, LOAD):
        assert party.series(100 * slots + 1, table) == values[1:] + values[:1]
        assert bool(party.last.warnings) == warns
