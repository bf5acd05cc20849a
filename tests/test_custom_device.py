"""A custom device's series, and the check of a plan against its constraints."""

import numpy as np
import pytest
from microdispatch.agents.device import Outcome
from microdispatch.casefile.errors import CaseError
from microdispatch.study import build_case, solve, solve_central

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
        {"file": "limits.csv", "column": "amps", "skip_rows": 2},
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
    with pytest.raises(CaseError, match=rf"van\.toml: parameters\.limit{message}"):
        case_with(limit=limit, energy=6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4, 1e6, 1e8])
def test_breaches(case_with, unit):
    van = case_with(limit=5 * unit, energy=6 * unit).load_agents()[0].device

    def breaches(*power):
        return van.breaches(Outcome(unit * np.array(power), np.zeros(3), {}), 0.01 * unit)

    assert breaches(-5, -1, 0) == breaches(-5.009, -1, 0.009) == []
    allowed = f"the nearest schedule that its constraints allow has {-5 * unit:.6g}"
    assert breaches(-0.5, -5.5, 0) == [f"power is {-5.5 * unit:.6g} in slot 2, where {allowed}"]
    assert len(breaches(-5.011, -1, 0)) == 1
    assert breaches(0, 0, 0)[0].endswith(f"has {-2 * unit:.6g}")
