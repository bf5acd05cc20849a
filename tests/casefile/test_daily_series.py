"""Series by time of day, and `offset`."""

import subprocess
import sys
from datetime import datetime, time, timedelta

import numpy as np
import pytest
from commands import microdispatch
from microdispatch.agents.agent_file import AgentFile
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.party import PartyFile
from microdispatch.casefile.tables.read import read_history, read_matrix
from microdispatch.casefile.tables.spec import TableFile, TimedFile
from microdispatch.study import build_case, solve, solve_central

MONDAY, FRIDAY = "2026-01-05", "2026-01-09"
NIGHT_RATE = {"06:00": 0.2, "22:00": 0.1}


def market(buy_price):
    return {"kind": "grid", "max_import": 50, "max_export": 0, "buy_price": buy_price, "sell_price": 0}


def values(series, start, slots, minutes=60, timezone="Europe/Oslo"):
    grid = {"slots": slots, "slot_minutes": minutes, "start": start, "timezone": timezone, "fixed_load": series}
    return build_case({"market": market(1)}, **grid).grid.fixed_load.tolist()


def test_a_value_holds_until_the_next_time_and_round_midnight():
    assert values({"daily": NIGHT_RATE}, f"{MONDAY}T00:00", 26) == [0.1] * 6 + [0.2] * 16 + [0.1] * 4


def test_times_come_in_any_order_and_spelling():
    assert values({"daily": {time(2): 3, "1:00": 2, "00:00:00": 1}}, f"{MONDAY}T00:00", 3) == [1, 2, 3]


def test_a_slot_gets_the_time_weighted_mean():
    assert values({"daily": NIGHT_RATE}, f"{MONDAY}T05:15", 2) == pytest.approx([0.125, 0.2])
    week = {"daily": {"00:00": 0, "12:00": 14}, "weekend": {"00:00": 21}}
    assert values(week, f"{MONDAY}T00:00", 1, 7 * 1440) == pytest.approx([(5 * 7 + 2 * 21) / 7])


def test_one_value_across_midnight_is_not_rounded():
    assert values({"daily": NIGHT_RATE}, f"{MONDAY}T23:53", 1, 49) == [0.1]


def test_the_weekend_is_the_local_saturday_and_sunday():
    series = {"daily": {"06:00": 1, "18:00": 2}, "weekend": {"06:00": 3, "18:00": 4}}
    assert values(series, f"{FRIDAY}T12:00", 12, 360, "Asia/Tokyo") == [1, 2, 4, 3, 3, 4, 4, 3, 3, 4, 2, 1]


@pytest.mark.parametrize(
    ("start", "expected"), [("2026-03-29T00:00", [1, 1, 3, 5]), ("2026-10-25T00:00", [1, 1, 2, 2, 3, 5])]
)
def test_days_of_23_and_25_hours(start, expected):
    assert values({"daily": {"00:00": 1, "02:30": 3, "04:00": 5}}, start, len(expected)) == expected


@pytest.mark.parametrize("timezone", ["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe", "America/Havana"])
@pytest.mark.parametrize("day", ["2026-03-07", "2026-03-28", "2026-04-04", "2026-09-05", "2026-10-03", "2026-10-24"])
def test_it_agrees_with_reading_the_clock_every_minute(timezone, day):
    def by_clock(moment):
        if moment.weekday() >= 5:
            return 7 if time(0, 20) <= moment.time() < time(2, 10) else 11
        return 2 if time(2, 45) <= moment.time() < time(23, 30) else 3

    series = {"daily": {"02:45": 2, "23:30": 3}, "weekend": {"00:20": 7, "02:10": 11}}
    start = f"{day}T00:07+00:00"
    minutes = [by_clock(moment) for moment in Horizon(30 * 110, 1, start, timezone).slot_starts()]
    assert values(series, start, 30, 110, timezone) == pytest.approx(np.reshape(minutes, (30, 110)).mean(axis=1))


@pytest.mark.parametrize("solver", [lambda case: solve(case, inline=True), solve, solve_central])
def test_a_daily_tariff_moves_a_load_into_the_night(solver):
    tariff = {"daily": {"06:00": 20, "22:00": 10}, "scale": 0.01, "offset": 0.05}
    agents = {"market": market(tariff), "pump": {"kind": "load", "max_power": 4, "min_energy": 6}}
    result = solver(build_case(agents, slots=3, start=f"{MONDAY}T20:30", timezone="Europe/Oslo", fixed_load=1))
    assert result.status == "optimal"
    assert result.power["pump"] == pytest.approx([0, -2, -4], abs=1e-2)
    assert result.net_cost == pytest.approx(1 * 0.25 + 3 * 0.20 + 5 * 0.15, rel=1e-3)


@pytest.mark.parametrize("solver", [lambda case: solve(case, inline=True), solve_central])
@pytest.mark.parametrize(
    "table", ["spot\n100\n200", f"time,spot\n{MONDAY} 00:00,100\n{MONDAY} 01:00,200"], ids=["undated", "dated"]
)
def test_a_fee_on_top_of_the_market_price_starts_the_generator(tmp_path, solver, table):
    (tmp_path / "prices.csv").write_text(table)
    agents = {
        "market": market({"file": "prices.csv", "column": "spot", "scale": 0.001, "offset": 0.08}),
        "diesel": {"kind": "generator", "max_power": 9, "cost": {"linear": 0.25}},
    }
    result = solver(build_case(agents, folder=tmp_path, slots=2, start=f"{MONDAY}T00:00", fixed_load=5))
    assert result.power["diesel"] == pytest.approx([0, 5], abs=1e-2)
    assert result.net_cost == pytest.approx(5 * 0.18 + 5 * 0.25, rel=1e-3)


def test_offset_on_samples_and_histories(tmp_path):
    (tmp_path / "samples.csv").write_text("a,b\n5,1\n3,4\n")
    samples = read_matrix(TableFile(file="samples.csv", scale=2, offset=-1), tmp_path, 2)
    assert samples.values.tolist() == [[9, 1], [5, 7]]
    hours = [datetime(2026, 1, 5) + timedelta(hours=hour) for hour in range(26)]
    (tmp_path / "past.csv").write_text("time,farm\n" + "".join(f"{at},{n}\n" for n, at in enumerate(hours)))
    days = read_history(TimedFile(file="past.csv", scale=2, offset=-1), tmp_path, ["farm"], Horizon(2))
    assert [day.tolist() for day in days.values()] == [[[-1, 1]], [[47, 49]]]


def test_a_power_curve_refuses_an_offset(tmp_path):
    (tmp_path / "curve.csv").write_text("speed,power\n3,0\n12,50\n")
    farm = {"weibull_scale": 8, "power_curve": {"file": "curve.csv", "offset": 1}}
    wind = {"kind": "wind", "max_power": 50, "buy_price": 2, "sell_price": 1, "farms": [farm]}
    with pytest.raises(CaseError, match=r"agents\['wind'\]: farms\[1\].power_curve: `offset` is for series"):
        build_case({"wind": wind}, folder=tmp_path, slots=2, fixed_load=1)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"daily": {"6am": 1}}, ".daily: '6am' is not a time of day; write it as \"HH:MM\""),
        ({"daily": {"12:60": 1}}, ".daily: '12:60' is not a time of day"),
        ({"daily": {6: 1}}, ".daily: '6' is not a time of day"),
        ({"daily": {"24:00": 1}}, ".daily: '24:00' is not a time of day; midnight is \"00:00\""),
        ({"daily": {"6:00": 1, "06:00": 2}}, ".daily: '6:00' and '06:00' are the same time"),
        ({"daily": {"06:00": "low"}}, ".daily: the value at '06:00' must be a number, not 'low'"),
        ({"daily": {"06:00": True}}, ".daily: the value at '06:00' must be a number"),
        ({"daily": {}}, ".daily: is empty"),
        ({"daily": [1, 2]}, ".daily: expected a table, got a list"),
        ({"daily": NIGHT_RATE, "weekend": {"25:00": 1}}, ".weekend: '25:00' is not a time of day"),
        ({"weekend": NIGHT_RATE}, ".weekend: needs `daily`"),
        ({"dayly": NIGHT_RATE}, ".dayly: unknown key; did you mean 'daily'?"),
        ({"daily": NIGHT_RATE, "weekends": NIGHT_RATE}, ".weekends: unknown key; did you mean 'weekend'?"),
        ({"daily": NIGHT_RATE, "x": 1}, ".x: unknown key; choose from 'daily', 'weekend', 'scale', 'offset'"),
        ({"daily": NIGHT_RATE, "file": "a.csv"}, ".file: is for a series from a file"),
        ({"daily": NIGHT_RATE, "where": {"zone": 1}}, ".where: is for a series from a file"),
        ({"file": "a.csv", "colum": "x"}, ".colum: unknown key; did you mean 'column'?"),
        ({"file": "a.csv", "column": "x", "ofset": 1}, ".ofset: unknown key; did you mean 'offset'?"),
        ({"file": "a.csv", "column": "x", "stamps": "ends"}, ".stamps: cannot be 'ends'; did you mean 'end'?"),
        ({"column": "x"}, ".file: this key is required"),
        ({}, ".file: this key is required, or else `daily`"),
    ],
)
def test_bad_tables_are_refused_before_the_horizon_is_known(tmp_path, series, message):
    with pytest.raises(CaseError) as refusal:
        AgentFile(PartyFile(tmp_path / "market.toml", market(series)))
    assert f"market.toml: buy_price{message}" in str(refusal.value)


def test_it_needs_a_start():
    with pytest.raises(CaseError, match=r"build_case: fixed_load.daily: .* set `start` in build_case"):
        values({"daily": NIGHT_RATE}, None, 2)


@pytest.mark.parametrize("key", ["max_charge", "max_discharge", "min_energy", "max_energy"])
def test_a_bad_value_of_a_storage_series_names_its_slot(key):
    battery = {"kind": "storage", "capacity": 9, "max_charge": 1, "max_discharge": 1, "initial_energy": 1}
    with pytest.raises(CaseError, match=f"{key}, slot 2: expected a number"):
        build_case({"battery": battery | {key: [1, "x"]}}, slots=2, fixed_load=0)


def test_check_shows_it_and_no_table_reader_is_loaded(tmp_path):
    (tmp_path / "grid.toml").write_text(
        f'slots = 24\nstart = "{MONDAY}T00:00"\ntimezone = "Europe/Oslo"\nagents = ["gas"]\n'
        'fixed_load = { daily = { "00:00" = 1, "06:00" = 2 }, weekend = { "00:00" = 9 } }'
    )
    (tmp_path / "gas.toml").write_text('kind = "generator"\nmax_power = 9')
    line = "fixed_load: daily by the clocks of Europe/Oslo, with its own weekend; minimum 1, maximum 2"
    assert line in microdispatch("check", tmp_path).stdout
    script = (
        "import sys; from microdispatch.study import load_case; load_case(sys.argv[1]);"
        "print([name for name in sys.modules if '.tables.' in name])"
    )
    loaded = subprocess.check_output([sys.executable, "-P", "-c", script, tmp_path], text=True)
    assert loaded.strip() == "['microdispatch.casefile.tables.spec']"
