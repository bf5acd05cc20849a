"""Forecasts, past days, and series through the windows of rolling dispatch."""

import sys
import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.series.providers import ReplayProvider
from microdispatch.casefile.series.source import InputSource
from microdispatch.casefile.series.spec import SeriesTable
from microdispatch.runtime.named_files import rename_files

JANUARY = datetime(2026, 1, 1, tzinfo=UTC)
OSLO = ZoneInfo("Europe/Oslo")


def by_day_and_hour(days):
    """The 3rd at 05:00 has 305."""
    return [100 * day + hour for day in range(1, days + 1) for hour in range(24)]


class Site:
    def __init__(self, folder):
        self.path = folder / "site.toml"

    def write(self, values, first=JANUARY, minutes=60, name="load.csv"):
        times = (first + timedelta(minutes=minutes * row) for row in range(len(values)))
        rows = (
            f"{time.isoformat()},{'' if value is None else value}" for time, value in zip(times, values, strict=True)
        )
        (self.path.parent / name).write_text("\n".join(["time,kW", *rows]))
        return {"file": name, "column": "kW", "values": "power"}

    def plan(self, start, slots=24, minutes=60, zone="UTC", **fields):
        start = start and datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).isoformat()
        return InputSource(self.path, Horizon(slots, minutes, start, zone), **fields)

    def windows(self, start, steps, hindsight=False, **horizon):
        origin = self.plan(start, **horizon).horizon
        provider = ReplayProvider(origin, steps)
        for step in steps:
            yield InputSource(self.path, origin.shifted(step), provider=provider, step=step, hindsight=hindsight)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def typed(source, table):
    return source.within("load").convert(table, SeriesTable) if isinstance(table, dict) else table


def series(source, table):
    return source.series("load", typed(source, table)).tolist()


def past_days(source, table, days):
    return source.past_days("load", typed(source, table), days).tolist()


def mean_of(days, **keys):
    return {"ahead": {"mean_of_days": days, **keys}}


def test_a_history_is_enough_to_plan_tomorrow(site):
    table = site.write(by_day_and_hour(4)) | mean_of(3) | {"scale": 2, "offset": 1}
    source = site.plan("2026-01-05", slots=48)
    assert series(source, table) == [2 * (300 + hour) + 1 for hour in range(24)] * 2
    assert source.readings == ["load: load.csv, the mean of 3 past days; minimum 601, maximum 647"]
    assert source.warnings == []


def test_the_days_are_counted_from_the_start_not_from_midnight(site):
    values = series(site.plan("2026-01-04T22:00", slots=3), site.write(by_day_and_hour(9)) | mean_of(2))
    assert values == [272, 273, 350]


def test_recent_days_can_count_more(site):
    table = site.write(by_day_and_hour(4)) | mean_of(3, half_life_days=1)
    assert series(site.plan("2026-01-05", slots=1), table) == pytest.approx([(4 * 400 + 2 * 300 + 200) / 7])
    assert series(site.plan("2026-01-03", slots=1), table) == pytest.approx([(2 * 200 + 100) / 3])


def test_a_window_has_the_present_value_and_then_what_one_plan_would(site):
    data = np.random.default_rng(0).integers(100, size=24 * 30).tolist()
    table = site.write(data) | mean_of(3)
    for source in site.windows("2026-01-05", range(-5, 600), slots=30):
        now = 96 + source.step
        means = np.reshape(data[now - 72 : now], (3, 24)).mean(axis=0)
        assert series(source, table) == pytest.approx([data[now], *means[1:], *means[:6]])
        assert source.warnings == source.readings == []


@pytest.mark.parametrize("start", ["2026-03-28T12:00", "2026-03-30", "2026-10-24T12:00", "2026-10-26"])
@pytest.mark.parametrize("days", [1, 5])
@pytest.mark.parametrize("hours", [1, 3])
def test_the_mean_follows_the_clocks(site, start, days, hours):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC) - timedelta(days=10)
    data = [(first + timedelta(hours=row)).astimezone(OSLO).hour for row in range(24 * 11)]
    source = site.plan(start, slots=48 // hours, minutes=60 * hours, zone="Europe/Oslo")
    values = series(source, site.write(data, first) | mean_of(days))
    # A long slot that holds the change has other hours on that day.
    pairs = [(value, time.hour) for value, time in zip(values, source.horizon.slot_starts(), strict=True)]
    pairs = [(value, hour) for value, hour in pairs if hours == 1 or 3 <= hour <= 21]
    assert [value for value, _ in pairs] == pytest.approx([hour + (hours - 1) / 2 for _, hour in pairs])
    assert source.warnings == []


def test_a_skipped_hour_has_no_say(site):
    first = datetime(2026, 3, 20, tzinfo=UTC)
    data = [(first + timedelta(hours=row)).astimezone(OSLO).day for row in range(24 * 11)]
    values = series(site.plan("2026-03-30", slots=4, zone="Europe/Oslo"), site.write(data, first) | mean_of(3))
    assert values == [28, 28, 27.5, 28]


def test_a_short_history_is_used_with_a_warning(site):
    source = site.plan("2026-01-03", slots=2)
    assert series(source, site.write(by_day_and_hour(5)) | mean_of(30)) == [150, 151]
    assert source.warnings == ["load: the history has fewer days than were asked for, so those that it has are used"]


def test_no_history_is_refused_by_one_plan_but_not_by_a_replay(site):
    table = site.write(by_day_and_hour(5)) | mean_of(30)
    with pytest.raises(CaseError, match=r"site.toml: load: `ahead` finds no value.*load.csv runs from 2026-01-01"):
        series(site.plan("2026-01-01"), table)
    first, second = site.windows("2026-01-01", range(2))
    assert series(first, table) == [100] * 24
    assert series(second, table) == [101] * 23 + [100]
    assert "load: there is no history yet" in second.warnings[0]


@pytest.mark.parametrize(
    ("ahead", "expected"),
    [
        (7, [7, 7, 7]),
        ([1, 2, 3], [1, 2, 3]),
        ({"daily": {"00:00": 1, "02:00": 5}}, [1, 1, 5]),
        ({"file": "other.csv", "column": "kW", "scale": -1}, [-200, -201, -202]),
    ],
)
def test_ahead_may_be_another_series(site, ahead, expected):
    site.write(by_day_and_hour(3), name="other.csv")
    assert series(site.plan("2026-01-02", slots=3), site.write([9] * 24) | {"ahead": ahead}) == expected
    (window,) = site.windows("2026-01-02", range(1), slots=3)
    assert series(window, site.write([9] * 25) | {"ahead": ahead}) == [9, *expected[1:]]


def test_hindsight_ignores_ahead(site):
    table = site.write(by_day_and_hour(3)) | mean_of(1)
    (window,) = site.windows("2026-01-02", range(1), slots=2, hindsight=True)
    for source in (window, site.plan("2026-01-02", slots=2, hindsight=True)):
        assert series(source, table) == [200, 201]
        assert past_days(source, table, 2) == [[200, 201]] * 2


@pytest.mark.parametrize(
    ("keys", "minutes", "late"),
    [
        ({"fill": "interpolate"}, 60, 0),
        ({"fill": "interpolate"}, 15, 0),
        ({"fill": "hold"}, 60, 0),
        ({"fill": "interpolate", "values": "meter"}, 60, 0),
        ({"fill": "interpolate", "values": "meter"}, 60, 7),
        ({"fill": "interpolate", "values": "meter"}, 180, 0),
    ],
)
def test_later_data_changes_nothing(site, keys, minutes, late):
    is_meter, hours = "values" in keys, (np.arange(5 * 1440 // minutes) * minutes + late) / 60
    data = np.random.default_rng(1).integers(1, 50, len(hours))
    data = data.cumsum() if is_meter else data

    def seen(values, until):
        values = [None if 75 <= hour < 79 else value for hour, value in zip(hours, values, strict=True)]
        table = site.write(values, JANUARY + timedelta(minutes=late), minutes, f"{sum(filter(None, values))}.csv")
        table |= keys | mean_of(2)
        sources = [*site.windows("2026-01-04", range(until)), site.plan(f"2026-01-04T{until:02}:00")]
        return [(series(source, table), past_days(source, table, 2)) for source in sources]

    for until in range(1, 10):
        changed = data + 1000 * (hours > 72 + until if is_meter else hours >= 72 + until)
        assert seen(changed, until) == seen(data, until)
    assert seen(changed, 14) != seen(data, 14)


def test_a_gap_is_held_while_it_is_open_and_interpolated_once_it_is_past(site):
    table = site.write([0] * 24 + [10, None, None, 40] + [0] * 24) | {"fill": "interpolate"} | mean_of(1)
    sources = list(site.windows("2026-01-02", range(5)))
    windows = [series(source, table) for source in sources]
    assert [values[0] for values in windows] == [10, 10, 10, 40, 0]
    assert windows[4][-4:] == [10, 20, 30, 40]
    assert "load: the present slot keeps the last known value until load.csv has its next one" in sources[1].warnings


@pytest.mark.parametrize("keys", [{}, {"values": "energy"}, {"values": "meter"}])
@pytest.mark.parametrize("fill", ["hold", "interpolate"])
@pytest.mark.parametrize("minutes", [25, 60, 120])
def test_a_window_of_a_known_series_is_what_one_plan_reads(site, keys, fill, minutes):
    data = np.random.default_rng(2).integers(1, 9, 100).cumsum().tolist()
    data[30:33] = [None] * 3
    table = site.write(data, minutes=minutes) | keys | {"fill": fill}
    for source in site.windows("2026-01-01", range(0, 66 * minutes // 60), slots=6):
        if source.step % 7 == 0:
            assert series(source, table) == pytest.approx(series(InputSource(site.path, source.horizon), table))


def test_a_daily_series_rolls_through_a_change_of_the_clocks(site):
    table = {"daily": {"02:30": 1, "06:00": 2}, "weekend": {"02:30": 3, "06:00": 4}}
    for source in site.windows("2026-03-29", range(-30, 30), zone="Europe/Oslo"):
        assert series(source, table) == series(InputSource(site.path, source.horizon), table)


def test_past_the_data_and_in_gaps_the_latest_day_repeats(site):
    data = by_day_and_hour(3)
    data[-1] = None
    table = site.write(data)
    sources = list(site.windows("2026-01-03T20:00", range(2), slots=53))
    for source in sources:
        assert series(source, table) == ([*range(300, 323), 223] * 4)[20 + source.step :][:53]
        assert source.warnings == [
            "load: later slots that load.csv lacks repeat the latest day that has their time of day"
        ]


def test_with_less_than_a_day_of_data_the_present_value_goes_on(site):
    (source,) = site.windows("2026-01-01", range(1), slots=4)
    assert series(source, site.write([5, 6])) == [5, 6, 5, 5]
    assert "present value" in source.warnings[0]


@pytest.mark.parametrize("ahead", [{}, mean_of(1)])
@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        (range(-25, 0), "2025-12-31 23:00: the data of load.csv runs from 2026-01-01 00:00 to 2026-01-04 00:00"),
        (range(30), "2026-01-03 02:00: .*line 52"),
        (range(30, sys.maxsize), "2026-01-04 00:00: the data of load.csv runs"),
    ],
)
def test_the_first_window_refuses_a_span_that_is_not_covered(site, ahead, steps, cause):
    table = site.write([1] * 50 + [None] + [1] * 21) | ahead
    with pytest.raises(CaseError, match=f"site.toml: load: there is no value for {cause}"):
        series(next(site.windows("2026-01-02", steps)), table)


def test_lists_and_a_row_per_slot_repeat(site, tmp_path):
    (tmp_path / "rows.csv").write_text("kW\n1\n2\n3\n")
    for value in ([1, 2, 3], {"file": "rows.csv", "column": "kW"}):
        for source in site.windows("2026-01-01", range(-4, 5), slots=3):
            assert series(source, value) == np.roll([1, 2, 3], -source.step).tolist()
            assert source.warnings == ["load: has no dates, so its values repeat every `slots` slots"]
    (source,) = site.windows("2026-01-01", range(1), slots=3)
    assert (series(source, [4, 4, 4]), source.warnings) == ([4, 4, 4], [])


def test_more_rows_than_slots_go_on(site, tmp_path):
    (tmp_path / "rows.csv").write_text("kW\n1\n5\n3\n4\n")
    table = {"file": "rows.csv", "column": "kW"}
    assert [series(source, table) for source in site.windows("2026-01-01", range(3), slots=2)] == [
        [1, 5],
        [5, 3],
        [3, 4],
    ]
    with pytest.raises(CaseError, match=r"no value for 2026-01-01 04:00: rows.csv has no dates"):
        series(next(site.windows("2026-01-01", range(5), slots=2)), table)


def test_a_typical_year_comes_round_again(site):
    table = site.write([day % 50 for day in range(365)], minutes=1440) | {"typical_year": True}
    values = [series(source, table)[0] for source in site.windows("2029-01-01", range(800), slots=2, minutes=1440)]
    assert values == [day % 365 % 50 for day in range(800)]


def test_a_table_is_read_once_and_memory_stays_flat(site, tmp_path):
    sources = site.windows("2026-01-05", range(1600))
    table = typed(first := next(sources), site.write(by_day_and_hour(80)) | mean_of(3))
    first.series("load", table)
    (tmp_path / "load.csv").unlink()
    tracemalloc.start()
    try:
        used = []
        for source in sources:
            assert source.series("load", table)[0] == 100 * (5 + source.step // 24) + source.step % 24
            if source.step in (550, 1599):
                used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[1] < used[0] + 20_000


def test_past_days_end_before_the_start(site):
    table = site.write(by_day_and_hour(9))
    assert past_days(site.plan("2026-01-06T23:00", slots=2), table, 2) == [[523, 600], [423, 500]]
    rows = past_days(site.plan("2026-01-06", slots=25), table, 2)
    assert [(row[0], row[-1]) for row in rows] == [(400, 500), (300, 400)]
    (window,) = site.windows("2026-01-06", range(1), slots=2)
    assert past_days(window, table, 2) == [[600, 501], [600, 401]]


def test_past_days_that_are_lacking(site):
    table, source = site.write(by_day_and_hour(3)), site.plan("2026-01-02", slots=2)
    assert past_days(source, table, 5) == [[100, 101]]
    assert "fewer days" in source.warnings[0]
    with pytest.raises(CaseError, match="load: none of the 5 past days is whole"):
        past_days(site.plan("2026-01-01"), table, 5)
    (window,) = site.windows("2026-01-01", range(1), slots=2)
    assert past_days(window, table, 2) == [[100, 100]] * 2
    assert "present value" in window.warnings[0]


@pytest.mark.parametrize(
    ("ahead", "message"),
    [
        ({}, "load.ahead.mean_of_days: this key is required, or else `file` or `daily`"),
        ({"mean_of_day": 3}, "load.ahead.mean_of_day: unknown key; did you mean 'mean_of_days'"),
        ({"mean_of_days": 0}, "load.ahead.mean_of_days: expected a whole number >= 1"),
        ({"mean_of_days": 1.5}, "load.ahead.mean_of_days: expected a whole number"),
        ({"mean_of_days": 10**9}, "load.ahead.mean_of_days: expected a whole number <= 3660"),
        ({"mean_of_days": 3, "file": "a.csv"}, "load.ahead.file: cannot go with `mean_of_days`"),
        ({"mean_of_days": 3, "half_life_days": 0}, "load.ahead.half_life_days: expected a number >= 0.1"),
        ({"half_life_days": 3}, "load.ahead.half_life_days: needs `mean_of_days`"),
        ({"daily": {"00:00": 1}, "ahead": 1}, "load.ahead.ahead: unknown key"),
        ({"file": "absent.csv", "column": "kW"}, "load.ahead: .*absent.csv"),
        ([1, 2], "load.ahead: has 2 values, but the grid has 24 slots"),
        ("yesterday", "load.ahead: expected a number or"),
    ],
)
def test_a_bad_ahead_is_refused(site, ahead, message):
    table = site.write(by_day_and_hour(3)) | {"ahead": ahead}
    for source in (site.plan("2026-01-02"), *site.windows("2026-01-02", range(1))):
        with pytest.raises(CaseError, match=f"site.toml: {message}"):
            series(source, table)


def test_a_mean_needs_times_and_a_bearable_size(site):
    table = site.write(by_day_and_hour(3))
    with pytest.raises(CaseError, match="load: its past needs the time of day, so set `start`"):
        series(site.plan(None), table | mean_of(3))
    with pytest.raises(CaseError, match="load: 3,000 days for 10,000 slots are too many"):
        series(site.plan("2026-01-03", slots=10_000), table | mean_of(3000))


def test_the_file_of_an_ahead_is_among_those_that_a_party_names():
    def content(own, other):
        table = {"file": own, "column": 1, "ahead": {"file": other, "column": 1}}
        return {"max_power": table, "parameters": {"heat": table}}

    assert rename_files(content("a", "b"), str.upper) == content("A", "B")
