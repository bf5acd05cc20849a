"""Public data sets, against their published answers or the central solve."""

import pytest
from commands import microdispatch
from microdispatch.study import build_case, load_case, solve, solve_central


@pytest.mark.parametrize(
    ("file", "cost"),
    [
        ("matpower/case9.m", 5216.0266),
        ("matpower/case118.m", 125947.8814),
        ("matpower/pglib_opf_case24_ieee_rts.m", 61001.24),
        ("matpower/RTS_GMLC.m", 225806.07),
        ("pglib-uc/rts_gmlc_2020-07-06.json", 3610636.33),
    ],
)
def test_imported_cases_reach_their_known_cost(shared_data, tmp_path, file, cost):
    imported = microdispatch("import", shared_data / file, "--out", tmp_path)
    assert (imported.returncode, "left out" in imported.stdout.lower()) == (0, True)
    result = solve(load_case(tmp_path), workers=2)
    assert result.status == "optimal"
    assert result.net_cost == pytest.approx(cost, rel=1e-4)
    assert result.iterations <= 300
    if "RTS_GMLC" in file:
        assert result.price == pytest.approx([34.009], abs=0.01)


def test_a_day_of_rye_at_60_and_15_minutes(shared_data):
    def column(name, **others):
        return {"file": shared_data / "series" / "rye_microgrid_train.csv", "column": name} | others

    renewable = {"max_power": 250, "buy_price": 2, "sell_price": 0, "curtail": True}
    prices = {"buy_price": column("spot_market_price"), "sell_price": column("spot_market_price", scale=0.5)}
    battery = {
        "capacity": 500,
        "max_charge": 400,
        "max_discharge": 400,
        "initial_energy": 100,
        "charge_efficiency": 0.85,
    }
    agents = {
        "wind": {"kind": "wind", "forecast": column("wind_production")} | renewable,
        "pv": {"kind": "solar", "forecast": column("pv_production")} | renewable,
        "battery": {"kind": "storage"} | battery,
        "utility": {"kind": "grid", "max_import": 60, "max_export": 60} | prices,
    }
    costs = []
    for minutes in (60, 15):
        day = {"slots": 1440 // minutes, "slot_minutes": minutes, "start": "2020-09-10T00:00"}
        case = build_case(agents, fixed_load=column("consumption"), **day)
        result = solve(case)
        assert result.status == "optimal"
        assert max(result.power["battery"]) > 1
        assert result.net_cost == pytest.approx(solve_central(case).net_cost, rel=1e-4)
        costs.append(result.net_cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)
