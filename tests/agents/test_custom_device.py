"""A custom device's series, its plans at any scale, and the check of a plan against its constraints."""

from functools import partial

import numpy as np
import pytest
from microdispatch.agents.device import DeviceDispatch
from microdispatch.casefile.errors import CaseError
from microdispatch.study import build_case, solve, solve_central
from turns import turn

CHARGER = """
import cvxpy as cp
import numpy as np


class Charger:
    def __init__(self, horizon, limit, energy, plugged=None, own=None, expected=None):
        if plugged is not None:
            assert isinstance(limit, np.ndarray) and isinstance(plugged, np.ndarray)
        assert own is None or repr(own) == expected
        self.limit, self.energy = limit if plugged is None else limit * plugged, energy

    def model(self, power):
        charge = cp.Variable(power.size, nonneg=True)
        return 0, [power == -charge, charge <= self.limit, cp.sum(charge) == self.energy]
"""


@pytest.fixture
def case_with(tmp_path):
    (tmp_path / "charger.py").write_text(CHARGER)
    (tmp_path / "limits.csv").write_text("amps\n10\n4\n10\n")
    market = {"kind": "grid", "max_import": 50, "max_export": 0, "buy_price": [0.3, 0.2, 0.1], "sell_price": 0}

    def build(**parameters):
        agents = {"van": {"kind": "custom", "class": "charger.py:Charger", "parameters": parameters}, "market": market}
        return build_case(agents, folder=tmp_path, slots=3, start="2026-01-05T05:00", fixed_load=0)

    return build


@pytest.mark.parametrize("solver", [solve, solve_central])
def test_series_arrive_as_arrays(case_with, solver):
    limit, plugged = {"file": "limits.csv", "column": "amps", "scale": 0.5}, {"daily": {"18:00": 1, "07:00": 0}}
    result = solver(case_with(limit=limit, plugged=plugged, energy=6))
    assert result.power["van"] == pytest.approx([-4, -2, 0], abs=1e-2)
    assert result.net_cost == pytest.approx(4 * 0.3 + 2 * 0.2, rel=1e-3)


@pytest.mark.parametrize(
    "own",
    [
        {"low": 1, "high": 2},
        {"file": "model.bin"},
        {"file": "limits.csv", "column": "amps", "junk_lines": 2},
        {"daily": 5},
        {"daily": {"limit": 5}},
        {"inner": {"daily": {"00:00": 1}}},
        [1, 2, 3],
    ],
)
def test_other_parameters_arrive_as_written(case_with, own):
    van, _ = case_with(limit=5, energy=6, own=own, expected=repr(own)).load_agents()
    assert van.readings == []


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"file": "limits.csv", "column": "amps", "scael": 2}, r"\.scael: unknown key; did you mean 'scale'"),
        ({"file": "absent.csv", "column": "amps"}, r": .*absent\.csv"),
        ({"daily": {"7h": 1}}, r"\.daily: '7h' is not a time of day"),
    ],
)
def test_a_bad_series_names_its_parameter(case_with, limit, message):
    with pytest.raises(CaseError, match=rf"agents\['van'\]: parameters\.limit{message}"):
        case_with(limit=limit, energy=6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4, 1e6, 1e8])
def test_breaches(case_with, unit):
    van = case_with(limit=5 * unit, energy=6 * unit).load_agents()[0].device

    def breaches(*power):
        return van.violations(DeviceDispatch(unit * np.array(power), np.zeros(3), {}), 0.01 * unit)

    assert breaches(-5, -1, 0) == breaches(-5.009, -1, 0.009) == []
    allowed = f"the nearest schedule that its constraints allow has {-5 * unit:.6g}"
    assert breaches(-0.5, -5.5, 0) == [f"power is {-5.5 * unit:.6g} in slot 2, where {allowed}"]
    assert len(breaches(-5.011, -1, 0)) == 1
    assert breaches(0, 0, 0)[0].endswith(f"has {-2 * unit:.6g}")


# Each buys at 0.3, 0.2 and 0.1. Power is a multiple of `u`, and so is money.
SCALED = """
import cvxpy as cp
import numpy as np


class Scaled:
    def __init__(self, horizon, form, u, none):
        self.form, self.u, self.none = form, u, none

    def model(self, power):
        return getattr(self, self.form)(power, cp.Variable(3, nonneg=True), self.u)

    def charger(self, power, x, u):
        return 0, [power == -x, x <= 5 * u, cp.sum(x) == 6 * u]

    def no_limit(self, power, x, u):
        return 0, [power == -x, x <= self.none, cp.sum(x) == 6 * u]

    def no_limit_at_all(self, power, x, u):
        return 0, [power == -x, x <= self.none, cp.sum(x) >= 6 * u]

    def infinite_limit(self, power, x, u):
        return 0, [power == -x, x <= np.array([np.inf, np.inf, 5 * u]), cp.sum(x) >= 6 * u]

    def bounds(self, power, x, u):
        x = cp.Variable(3, bounds=[0, 5 * u])
        return 0, [power == -x, cp.sum(x) == 6 * u]

    def shares(self, power, x, u):
        return 0, [power == -5 * u * x, x <= 1, cp.sum(x) == 1.2]

    def heater(self, power, x, u):
        kelvin = cp.Variable(4)
        warming = [kelvin[slot + 1] == kelvin[slot] + x[slot] / u for slot in range(3)]
        return 0, [*warming, kelvin[0] == 290, kelvin[3] >= 296, x <= 5 * u, power == -x]

    def mixed_rows(self, power, x, u):
        x = cp.Variable((2, 3), nonneg=True)
        return 0, [power == -x[0], x[1] == x[0] / u, x[1] <= 5, cp.sum(x[1]) == 6]

    def squares(self, power, x, u):
        return 0.05 / u * cp.sum_squares(x), [power == -x, cp.sum(x) == 6 * u]

    def squares_of_power(self, power, x, u):
        return 0.05 / u * cp.quad_form(power, np.eye(3)), [cp.sum(power) == -6 * u]

    def epigraph(self, power, x, u):
        return 0.05 / u * cp.sum(x), [cp.square(power) <= x, cp.sum(power) == -6 * u]

    def huber(self, power, x, u):
        return 0.05 / u * cp.sum(cp.huber(x, 4 * u)), [power == -x, cp.sum(x) == 6 * u]

    def penalty(self, power, x, u):
        return cp.sum(cp.pos(x - 5 * u)) + cp.abs(cp.sum(x) - 6 * u), [power == -x]

    def ball(self, power, x, u):
        return 0, [power == -x, cp.SOC(cp.Constant(14**0.5 * u), x - 4 * u)]

    def logarithm(self, power, x, u):
        return -0.6 * u * cp.sum(cp.log(x)), [power == -x, x <= 5 * u]

    def root(self, power, x, u):
        return -1.2 * u**0.5 * cp.sum(cp.sqrt(x)), [power == -x, x <= 10 * u]

    def indicator(self, power, x, u):
        return cp.transforms.indicator([x <= 5 * u]), [power == -x, cp.sum(x) == 6 * u]

    def idle(self, power, x, u):
        return 0, [power == -x, x <= 0]

    def impossible(self, power, x, u):
        return 0, [power == -x, x <= 5 * u, cp.sum(x) == 15.1 * u]
"""
PLANS = {
    **dict.fromkeys(["charger", "infinite_limit", "bounds", "shares", "heater", "mixed_rows", "penalty"], (0, 1, 5)),
    **dict.fromkeys(["no_limit", "no_limit_at_all"], (0, 0, 6)),
    **dict.fromkeys(["squares", "squares_of_power", "epigraph", "huber", "ball"], (1, 2, 3)),
    "logarithm": (2, 3, 5),
    "root": (4, 9, 10),
    "idle": (0, 0, 0),
}


def scaled_case(folder, form, unit, *, in_site=False, fixed_load=0.0):
    (folder / "scaled.py").write_text(SCALED)
    parameters = {"form": form, "u": unit, "none": max(1e9, 1e4 * unit)}
    van = {"kind": "custom", "class": "scaled.py:Scaled", "parameters": parameters}
    van = {"kind": "site", "devices": [{"name": "own"} | van]} if in_site else van
    market = {"kind": "grid", "max_import": 50 * unit, "buy_price": [0.3, 0.2, 0.1]}
    return build_case({"van": van, "market": market}, folder=folder, slots=3, fixed_load=fixed_load)


def assert_planned(case, plan, unit):
    for solver in (partial(solve, inline=True), solve_central):
        result = solver(case)
        assert result.status == "optimal"
        assert -np.array(result.power["van"]) / unit == pytest.approx(plan, abs=5e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e7])
@pytest.mark.parametrize("form", PLANS)
def test_the_plan_is_the_same_in_any_unit(tmp_path, form, unit):
    assert_planned(scaled_case(tmp_path, form, unit), PLANS[form], unit)


def test_a_limit_of_a_billion_means_none(tmp_path):
    assert_planned(scaled_case(tmp_path, "no_limit", 1), (0, 0, 6), 1)


@pytest.mark.parametrize(("unit", "in_site"), [(1e-2, False), (1, True), (1e2, False), (1e4, True), (1e6, False)])
def test_a_charger_beside_a_tiny_load(tmp_path, unit, in_site):
    assert_planned(scaled_case(tmp_path, "charger", unit, in_site=in_site, fixed_load=1e-3), (0, 1, 5), unit)


@pytest.mark.parametrize("form", ["squares_of_power", "epigraph"])
def test_a_case_in_which_nothing_has_a_limit(tmp_path, form):
    assert_planned(scaled_case(tmp_path, form, 1).changed({"market.max_import": 1e9}), PLANS[form], 1)


@pytest.mark.parametrize("form", ["charger", "epigraph", "root"])
def test_central_with_a_tiny_device_beside_a_huge_one(tmp_path, form):
    agents = {file.name: file.read() for file in scaled_case(tmp_path, form, 1e7).agent_files}
    case = build_case(agents | {"lamp": {"kind": "load", "max_power": 1}}, folder=tmp_path, slots=3, fixed_load=1)
    assert -np.array(solve_central(case).power["van"]) / 1e7 == pytest.approx(PLANS[form], abs=5e-3)


@pytest.mark.parametrize(("form", "unit"), [("no_limit_at_all", 1), ("epigraph", 1), ("charger", 1e6)])
def test_a_turn_whose_target_is_far_smaller_than_its_plan(tmp_path, form, unit):
    operator = scaled_case(tmp_path, form, unit).load_agents()[0].prox_operator("direct")
    assert turn(operator, np.full(3, 1e-7), 1 / unit, 1 / unit) / unit == pytest.approx([-2, -2, -2], abs=1e-5)


def test_an_expression_that_cannot_be_rescaled_still_binds(tmp_path):
    assert_planned(scaled_case(tmp_path, "indicator", 10), (0, 1, 5), 10)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e7])
def test_impossible_constraints_are_refused_in_any_unit(tmp_path, unit):
    with pytest.raises(CaseError, match=r"agents\['van'\]: parameters: no schedule meets this device's constraints"):
        scaled_case(tmp_path, "impossible", unit)
