"""Scenarios from past days, and every source of scenarios in rolling dispatch."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from dispatching import generator
from microdispatch.agents.agent_file import AgentFile
from microdispatch.casefile.party import PartyFile
from microdispatch.casefile.series.providers import ReplayProvider
from microdispatch.casefile.series.source import InputSource
from microdispatch.study import CaseError, Horizon, build_case, replay
from single_devices import outcome

DEMAND = {"kind": "demand", "max_power": 500, "buy_price": 500, "sell_price": 1}
ORIGIN = Horizon(2, 720, "2026-05-15T00:00:00+00:00")


def write_days(path, value):
    """Twenty days of May. `value` takes the day of the month, and 0 or 1 for its half."""
    times = [datetime(2026, 5, 1) + timedelta(hours=12 * half) for half in range(40)]
    path.write_text("\n".join(["time,x", *(f"{time},{value(time.day, time.hour // 12)}" for time in times)]))


def past(file, days):
    return {"samples": {"file": file, "column": "x", "past_days": days}}


def windows(folder, table):
    file, provider = AgentFile(PartyFile(folder / "unit.toml", table)), ReplayProvider(ORIGIN, range(8))
    return lambda step: file.build(InputSource(file.path, ORIGIN.shifted(step), provider=provider, step=step))


def planned_once(folder, table):
    return AgentFile(PartyFile(folder / "unit.toml", table)).load(ORIGIN)


@pytest.fixture
def meter(tmp_path):
    write_days(tmp_path / "meter.csv", lambda day, half: day + 100 * half)
    return tmp_path


def test_a_plant_counts_on_its_past_days(meter):
    assert planned_once(meter, {"kind": "solar"} | past("meter.csv", 3)).device.output.tolist() == [13, 113]
    agent = windows(meter, {"kind": "solar", "confidence": 1} | past("meter.csv", 3))(1)
    assert (agent.device.output.tolist(), agent.warnings) == ([115, 13], [])


def test_past_prices_stay_with_their_days_where_each_series_lacks_another(tmp_path):
    write_days(tmp_path / "meter.csv", lambda day, half: "" if (day, half) == (13, 1) else day + half)
    write_days(tmp_path / "spot.csv", lambda day, half: "" if (day, half) == (11, 1) else 10 * (day + half))
    table = DEMAND | past("meter.csv", 5) | {"buy_price": past("spot.csv", 5)}
    for agent in (planned_once(tmp_path, table), windows(tmp_path, table)(0)):
        assert agent.device.scenarios.samples[:, 1].tolist() == [15, 13, 11]
        assert agent.device.prices.buy[:, 1].tolist() == [150, 130, 110]
    with pytest.raises(CaseError, match="has 4 rows, but samples has 5"):
        planned_once(tmp_path, table | {"buy_price": past("spot.csv", 4)})


def test_a_table_of_samples_is_read_once_and_rolls(tmp_path):
    (tmp_path / "rows.csv").write_text("1,2\n3,4\n")
    window = windows(
        tmp_path,
        DEMAND | {"samples": {"file": "rows.csv", "header": False}, "buy_price": {"samples": [[5, 6], [7, 8]]}},
    )
    assert window(0).device.scenarios.samples.tolist() == [[1, 2], [3, 4]]
    (tmp_path / "rows.csv").unlink()
    agent = window(3)
    assert agent.device.scenarios.samples.tolist() == [[2, 1], [4, 3]]
    assert agent.device.advance(outcome([0, 0])).cost == 12 * (2 * 6 + 4 * 8) / 2
    assert agent.warnings[0].startswith("samples: these scenarios have no measured present value")


def test_a_rolling_history_is_read_once_and_knows_nothing_later(tmp_path):
    write_days(tmp_path / "forecasts.csv", lambda day, half: 50)
    write_days(tmp_path / "actuals.csv", lambda day, half: 50 + day + 100 * half)
    history = {key: {"file": f"{key}.csv"} for key in ("forecasts", "actuals")} | {"column": "x"}
    window = windows(tmp_path, DEMAND | {"history": history})
    assert set(map(tuple, window(0).device.scenarios.samples)) == {(65, 150 + day) for day in range(1, 15)}
    for path in list(tmp_path.iterdir()):
        path.unlink()
    agent = window(3)
    assert set(map(tuple, agent.device.scenarios.samples)) == {(166, 50 + day) for day in range(2, 17)}
    assert agent.warnings == []


def test_a_climate_is_drawn_once_and_a_forecast_in_each_window(tmp_path):
    climate = windows(tmp_path, {"kind": "wind", "farms": [{"weibull_scale": 8, "rated_power": 9}]})
    assert climate(0).device.scenarios is climate(1).device.scenarios
    assert climate(2).warnings[0].startswith("farms: these scenarios have no measured present value")
    farm = {"speed_forecast": [0, 20], "speed_error": 0, "rated_power": 9}
    forecast = windows(tmp_path, {"kind": "wind", "farms": [farm]})
    assert [forecast(step).device.output.tolist() for step in (0, 1)] == [[0, 9], [9, 0]]


@pytest.mark.parametrize("risk", [None, {"level": 0.5, "weight": 0.5}])
def test_a_replay_costs_what_was_really_consumed(meter, risk):
    write_days(meter / "spot.csv", lambda day, half: day)
    clinic = DEMAND | past("meter.csv", 4) | {"max_power": 100, "buy_price": past("spot.csv", 4), "risk": risk}
    agents = {"clinic": clinic, "gen": generator(2, max_power=200)}
    case = build_case(agents, folder=meter, slots=2, slot_minutes=720, fixed_load=0, start="2026-05-15T00:00")
    found = replay(case, until="2026-05-17T00:00", inline=True)
    booked, consumed = -np.array(found.power["clinic"]), np.array([15, 115, 16, 116])
    assert found.details["clinic"]["consumption"] == consumed.tolist()
    assert booked == pytest.approx([15, 100, 16, 100], abs=0.02)
    lacking = consumed - booked
    assert found.cost["clinic"] == pytest.approx(12 * lacking * np.where(lacking > 0, [15, 15, 16, 16], 1), abs=1e-6)
    assert found.net_cost == pytest.approx(12 * (2 * 231 + 15 * 15 + 16 * 16), rel=1e-3)
