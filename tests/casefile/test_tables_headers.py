"""Units and zones in headers, meter registers, several columns of usage, and values that are missing or zero."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import msgspec
import pytest
from dispatching import tie
from microdispatch import build_case, load_case, replay, solve, solve_central
from microdispatch.agents.agent_file import AgentFile
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.series.providers import ReplayProvider, StaticProvider
from microdispatch.casefile.series.source import InputSource
from microdispatch.casefile.series.spec import SeriesTable
from microdispatch.casefile.settings import Units
from microdispatch.casefile.tables.diagnostics.header_units import parse_unit
from microdispatch.casefile.tables.read import read_history
from microdispatch.casefile.tables.spec import TimedFile
from microdispatch.live.series.provider import LiveProvider
from microdispatch.runtime.case import shipped_cases

DAY = datetime(2026, 6, 15)
KW = Units("kW", "€")
UNEVEN = [4, 2, 5, 3, 6, 1, 4, 2]
METER = [700, 702, 705, 706, 710]


def timed(header, values, minutes=60, start=DAY, form="%F %R"):
    """A value of None leaves its row out."""
    rows = [f"{start + timedelta(minutes=minutes * n):{form}},{v}" for n, v in enumerate(values) if v is not None]
    return "\n".join([header, *rows, ""])


def untimed(header, values):
    return "\n".join([f"slot,{header}", *(f"{n},{v}" for n, v in enumerate(values, start=1)), ""])


@pytest.fixture(params=["plan", "replay", "operate"])
def read(request, tmp_path):
    """Read a series as each kind of run does, and give its values and its warnings as one text."""

    def run(text, key="load", slots=2, minutes=60, start="2026-06-15", zone="UTC", units=KW, **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text, encoding="utf-8")
        horizon = Horizon(
            slots, minutes, datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).isoformat(), zone
        )
        provider = StaticProvider()
        if request.param == "replay":
            provider = ReplayProvider(horizon, range(1))
        elif request.param == "operate":
            provider = LiveProvider(horizon, 0, {}, simulated=False)
        source = InputSource(tmp_path / "grid.toml", horizon, provider=provider, units=units)
        table = msgspec.convert({"file": path.name, "column": 2, **keys}, SeriesTable)
        return source.series(key, table).round(9).tolist(), "\n".join(source.warnings)

    return run


one_plan = pytest.mark.parametrize("read", ["plan"], indirect=True)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("Consumption (kWh)", ("energy", 1e3)),
        ("E1 (kWh)", ("energy", 1e3)),
        ("Netzlast [MWh] Originalauflösungen", ("energy", 1e6)),
        ("Meter 2 kWh", ("energy", 1e3)),
        ("EnergyKWH", ("energy", 1e3)),
        ("kWh/15min", ("energy", 1e3)),
        ("energy(kWh/hh)", ("energy", 1e3)),
        ("Yield Wh", ("energy", 1)),
        ("kWh/h", ("power", 1e3)),
        ("load_kw", ("power", 1e3)),
        ("Power (W)", ("power", 1)),
        ("power_w", ("power", 1)),
        ("buy_eur_kwh", ("price", 1e3)),
        ("LBMP ($/MWHr)", ("price", 1e6)),
        ("Unit rate (p/kWh)", ("price", 1e3)),
        ("Rate per kWh", ("price", 1e3)),
        ("Tariff (CZK/MWh)", ("price", 1e6)),
        *[(name, None) for name in ("GHI (W/m2)", "kWh/kWp", "PV 5kW", "Building W", "kWp", "kvarh", "gCO2/kWh")],
    ],
)
def test_units_in_headers(header, expected):
    unit = parse_unit(header)
    assert (unit and (unit.quantity, unit.size)) == expected


def test_half_hourly_energy_read_as_power(read):
    text = timed("time,Consumption (kWh)", [1, 1, 1.5, 1.5], 30)
    values, warnings = read(text)
    assert values == [1, 1.5] and "30-minute rows are read as power" in warnings and 'values = "energy"' in warnings
    assert read(text, values="energy") == ([2, 3], "")
    assert read(text, scale=2) == ([2, 3], "")
    assert read(text, values="power") == ([1, 1.5], "")


ACROSS = ",".join(f"{n // 2:02}:{30 * (n % 2):02}" for n in range(48))
DAY_ROW = ",".join(map(str, UNEVEN * 6))
DISAGREEING = {
    "no times": (untimed("kWh", [2, 1]), {"minutes": 30}, "read as power"),
    "daily rows": (timed("time,kWh", UNEVEN, 1440), {}, "1440-minute rows"),
    "a column of units": (timed("time,USAGE,UNITS", [f"{v},kWh" for v in UNEVEN], 15), {}, "read as power"),
    "a row for each day": (f"Day,UOM,{ACROSS}\n2026-06-15,kWh,{DAY_ROW}\n", {"column": None}, "read as power"),
    "a forecast": (
        timed("time,kWh", UNEVEN * 12, 30),
        {"start": "2026-06-16", "ahead": {"mean_of_days": 1}},
        "as power",
    ),
    "power as energy": (timed("time,kW", UNEVEN, 15), {"values": "energy"}, "multiplies them by 4"),
    "power as a meter": (timed("time,kW", METER), {"values": "meter"}, "remove `values`"),
    "price as energy": (timed("time,€/kWh", UNEVEN, 30), {"values": "energy"}, "is a price per kWh"),
    "watts": (timed("time,Power (W)", UNEVEN), {}, "are kW; set scale = 0.001"),
    "negated megawatts": (timed("time,MW", UNEVEN), {"scale": -1}, "set scale = -1000"),
    "watt-hours": (timed("time,Wh", UNEVEN, 30), {"values": "energy"}, "set scale = 0.001"),
    "price per MWh": (timed("time,Price [EUR/MWh]", UNEVEN), {"offset": 1}, "are €/kWh; set scale = 0.001"),
    "cents": (timed("time,ct/kWh", UNEVEN), {}, "set scale = 0.01"),
    "cents on a site in MW": (timed("time,ct/kWh", UNEVEN), {"units": Units("MW", "EUR")}, "set scale = 10"),
    "a sum of two units": (timed("time,a (kW),b (W)", ["1,2"] * 2), {"column": [2, 3]}, "adds W to kW"),
    "day rows in another zone": (f"Day (CET),{ACROSS}\n2026-06-15,{DAY_ROW}\n", {"column": None}, "Europe/Brussels"),
    "times of day in another zone": ("Time (CET),kW\n00:00,1\n01:00,2\n", {}, "add dates"),
    "UTC against the key": (timed("Time (UTC),kW", UNEVEN), {"timezone": "Europe/Paris"}, "are read so"),
    "a register as energy": (timed("time,Import (kWh)", METER), {"values": "energy"}, 'set values = "meter"'),
    "a register with no times": (untimed("kWh", METER), {"values": "energy", "slots": 5}, 'set values = "meter"'),
    "a daily register": (timed("time,Today (kWh)", [*range(24)] * 2), {"values": "energy"}, "starts again"),
    "one tariff of two": (
        timed("time,Usage peak (kWh),Usage off-peak (kWh)", ["0,1", "2,0", "3,0", "0,2"]),
        {},
        'set column = ["Usage peak (kWh)", "Usage off-peak (kWh)"]',
    ),
    "zeros for another register": (timed("time,a,b", [",1", "2,", "3,", ",2"]), {"fill": "zero"}, '["a", "b"]'),
    "the idle one of two": (timed("time,Usage,Usage", ["0,1", "0,2"]), {}, "set column = 3"),
    "the cost of usage": (timed("time,Usage ($),Usage (kWh)", ["1,4", "2,8"]), {}, 'set column = "Usage (kWh)"'),
    "import plus export": (timed("time,Import,Export", ["1,0", "0,2"]), {"column": [2, 3]}, "flows the other way"),
}


@pytest.mark.parametrize("shape", DISAGREEING)
def test_every_run_warns_of_a_disagreement(read, shape):
    text, keys, expected = DISAGREEING[shape]
    assert expected in read(text, **keys)[1]


AGREEING = {
    "hourly energy": (timed("time,kWh", UNEVEN), {"minutes": 15}),
    "hourly power as energy": (timed("time,kW", UNEVEN), {"values": "energy"}),
    "price per kWh": (timed("time,Price (€/kWh)", UNEVEN, 15), {}),
    "a price by its key": (timed("time,buy_kwh", UNEVEN, 15), {"key": "buy_price"}),
    "a case in cents": (timed("time,p/kWh", UNEVEN), {"units": Units("kW", "p")}),
    "scaled": (timed("time,MW", UNEVEN), {"scale": 0.2}),
    "no units": (timed("time,MW", UNEVEN), {"units": Units()}),
    "stored energy": (timed("time,Reserve (kWh)", UNEVEN, 15), {"key": "min_energy"}),
    "a cost beside units": (timed("time,COST,UNITS", [f"{v},kWh" for v in UNEVEN], 15), {}),
    "a rising morning": (timed("time,Energy (kWh)", [2, 3, 4, 4.5], 30), {"values": "energy"}),
    "sunny days": (timed("time,PV (kWh)", [0, 0, 1, 3, 5, 6, 5, 3, 1, 0] * 5), {"values": "energy"}),
    "import beside export": (timed("time,Import (kWh),Export (kWh)", ["0,1", "2,0", "3,0", "0,2"]), {}),
    "negative exports": (timed("time,Import,Export", ["1,0", "0,-2"]), {"column": [2, 3]}),
    "own offsets": (timed("Time (CET),kW", UNEVEN, form="%FT%R+02:00"), {}),
}


@pytest.mark.parametrize("shape", AGREEING)
def test_no_warning_where_header_and_keys_agree(read, shape):
    text, keys = AGREEING[shape]
    assert read(text, **keys)[1] == ""


def test_central_european_prices_on_a_finnish_site(read):
    text = timed("MTU (CET/CEST),Day-ahead Price", [10, 11, 12, 13, 14, 9])
    site = {"zone": "Europe/Helsinki", "start": "2026-06-15T03:00"}
    values, warnings = read(text, **site)
    assert values == [13, 14] and "'MTU (CET/CEST)'" in warnings and 'timezone = "Europe/Brussels"' in warnings
    assert read(text, **site, timezone="Europe/Brussels") == ([12, 13], "")


@one_plan
@pytest.mark.parametrize(
    ("header", "right", "wrong"),
    [
        ("Time (CET/CEST)", "Europe/Oslo", "Etc/GMT-1"),
        ("Time (CET)", "Etc/GMT-1", "Europe/London"),
        ("Zeit MEZ", "Europe/Berlin", "UTC"),
        ("datetime_beginning_ept", "America/Toronto", "America/Chicago"),
        ("Time (ET)", "America/New_York", "UTC"),
        ("Pacific Time", "America/Vancouver", "America/Denver"),
        ("Time (CST)", "Asia/Shanghai", "Asia/Tokyo"),
        ("Time (AEST)", "Australia/Brisbane", "Australia/Perth"),
        ("Time (GMT/BST)", "Europe/Dublin", "UTC"),
        ("Time [America/New_York]", "America/Detroit", "UTC"),
        ("Time (+05:30)", "Asia/Kolkata", "UTC"),
    ],
)
def test_zones_in_headers(read, header, right, wrong):
    text = timed(f"{header},kW", UNEVEN)
    assert read(text, zone=right)[1] == ""
    assert f"but are read in {wrong}" in read(text, zone=wrong)[1]


@one_plan
@pytest.mark.parametrize("header", ["DATE ET HEURE", "Est. time", "Date/Time", "Ist-Zeit", "Time (UTC)"])
def test_headers_that_contradict_no_zone(read, header):
    assert read(timed(f"{header},kW", UNEVEN), zone="Europe/Helsinki", start="2026-06-15T03:00")[1] == ""


def test_a_power_curve_in_other_units_than_the_case():
    curve = {"file": "curve.csv", "text": "Speed [m/s],Power [kW]\n3,0\n12,225\n"}
    wind = {"kind": "wind", "max_power": 1, "buy_price": 2, "sell_price": 1, "sample_count": 5}
    wind["farms"] = [{"weibull_scale": 8, "power_curve": curve}]
    case = build_case({"wind": wind}, slots=2, fixed_load=0, units={"power": "MW"})
    assert "is in kW, but the case's `units` are MW; set scale = 0.001" in case.load_agents()[0].warnings[0]
    file = AgentFile(case.agent_files[0])
    origin = Horizon(2, 60, "2026-06-15T00:00+00:00")
    provider = ReplayProvider(origin, range(2))
    for step in range(2):
        source = InputSource(file.path, origin.shifted(step), provider=provider, step=step, units=case.units)
        assert sum("set scale" in text for text in file.build(source).warnings) == 1


def test_a_history_is_judged_too(tmp_path):
    (tmp_path / "past.csv").write_text(timed("Time (CET),farm (MWh)", UNEVEN, 30))
    warnings = []
    read_history(TimedFile(file="past.csv"), tmp_path, ["farm"], Horizon(2), warnings, KW)
    assert all(text in "".join(warnings) for text in ("read as power", "scale = 1000", "Europe/Brussels"))


def test_an_lc_is_judged_by_the_units_of_its_case():
    price = {"file": "prices.csv", "column": 2, "text": timed("time,EUR/MWh", UNEVEN)}
    case = build_case({"tie": tie(price)}, slots=2, start="2026-06-15", fixed_load=1, units={"power": "kW"})
    assert "set scale = 0.001" in case.load_agents()[0].warnings[0]


@pytest.mark.parametrize("way", ["central", "inline", "processes", "replay"])
def test_results_warn_of_other_units_than_those_of_the_case(way):
    price = {"file": "prices.csv", "column": 2, "text": timed("time,EUR/MWh", UNEVEN)}
    load = {"file": "load.csv", "column": 2, "text": timed("time,W", UNEVEN)}
    case = build_case({"tie": tie(price)}, slots=2, start="2026-06-15", fixed_load=load, units={"power": "kW"})
    if way == "central":
        result = solve_central(case)
    elif way == "replay":
        result = replay(case, until="2026-06-15T02:00", inline=True)
    else:
        result = solve(case, inline=way == "inline")
    assert sum("set scale = 0.001" in text for text in result.warnings) == 2


def test_the_shipped_cases_have_no_warnings():
    for case in map(load_case, shipped_cases()):
        assert not [text for party in (case.grid, *case.load_agents()) for text in party.warnings]


@one_plan
def test_advice_neither_adds_nor_prefers_exports(read):
    columns = timed("time,Import (kWh),Export (kWh)", [",1", "2,", "3,", ",2"])
    with pytest.raises(CaseError, match='fill = "zero"') as error:
        read(columns)
    assert "Export" not in str(error.value)
    rows = timed("time,Type,kW", ["Export,0"] * 2) + timed("", ["Import,3", "Import,2"])
    with pytest.raises(CaseError, match='"Type" = "Import"'):
        read(rows, column="kW")


def test_a_sensor_that_was_unavailable(read):
    states = {"00:10": 2, "01:20": "unavailable", "01:25": "unknown", "01:30": 2, "02:00": 3}
    rows = [f"sensor.house,{state},2026-06-15T{time}:00.000Z" for time, state in states.items()]
    text = "\n".join(["entity_id,state,last_changed", *rows, ""])
    values, warnings = read(text, start="2026-06-15T01:00", fill="hold")
    assert values == [2, 3] and "filled in" in warnings


ZEROS = {
    "empty cells": (timed("time,kW", ["", 2.5, "unknown", ""]), {}, [0, 2.5, 0, 0]),
    "absent rows": (timed("time,kW", [1, None, 3, 2, 2]), {}, [1, 0, 3, 2]),
    "all empty": (timed("time,kW", [""] * 4), {}, [0, 0, 0, 0]),
    "before the offset": (timed("time,kW", ["", 1, 1, 1]), {"offset": 2}, [2, 3, 3, 3]),
    "energy": (timed("time,kWh", ["", 1, 2, "", "", "", 1, 1], 30), {"values": "energy"}, [1, 2, 0, 2]),
    "no times": (untimed("kW", ["", 2.5, "-", ""]), {}, [0, 2.5, 0, 0]),
    "meter": (timed("time,kWh", ["", 700, "", 705, ""]), {"values": "meter"}, [0, 0, 5, 0]),
    "meter with no times": (untimed("kWh", ["", 700, "", 705, ""]), {"values": "meter"}, [0, 0, 5, 0]),
}


@pytest.mark.parametrize("shape", ZEROS)
def test_fill_with_zero(read, shape):
    text, keys, expected = ZEROS[shape]
    assert read(text, slots=4, fill="zero", **keys)[0] == expected


@one_plan
def test_zero_covers_neither_invalid_cells_nor_long_gaps(read):
    with pytest.raises(CaseError, match="'x' is not a number"):
        read(timed("time,kW", ["", "x", 1]), fill="zero")
    with pytest.raises(CaseError, match="max_gap_hours"):
        read(timed("time,kW", ["", "", 1]), fill="zero", max_gap_hours=1)


@one_plan
@pytest.mark.parametrize("minutes", [60, 5])
def test_nights_that_are_left_out(read, minutes):
    text = timed(
        "time,kW", [5 if 8 <= n * minutes / 60 % 24 < 16 else None for n in range(4 * 1440 // minutes)], minutes
    )
    with pytest.raises(CaseError, match='on most days; set fill = "zero"'):
        read(text, start="2026-06-16T07:00")
    values, warnings = read(text, start="2026-06-16T07:00", fill="zero")
    assert values == [0, 5] and warnings.endswith("has no value")


@pytest.mark.parametrize("read", ["replay", "operate"], indirect=True)
@pytest.mark.parametrize("later", [705, 9000])
@pytest.mark.parametrize("values", ["power", "meter"])
def test_zero_in_the_present_slot_rests_on_no_later_row(read, values, later):
    text = timed("time,value", [700, "", "", later])
    found, warnings = read(text, start="2026-06-15T01:00", fill="zero", values=values, ahead=0)
    assert found == [0, 0] and "last known value" not in warnings
