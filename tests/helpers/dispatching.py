"""Planning a small site in each of the ways that must agree, and reading what its LCs publish."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import tomli_w
from microdispatch.study import build_case, solve, solve_central
from microdispatch.study.verification import breaches

SCHEDULES = ["gauss-seidel", "parallel"]
every_way = pytest.mark.parametrize("way", [*SCHEDULES, "central"])


def battery(**keys):
    return {"kind": "storage", "capacity": 10, "initial_energy": 0, "max_charge": 20, "max_discharge": 20} | keys


def lossy_battery(**keys):
    return battery(max_charge=5, max_discharge=5, charge_efficiency=0.9, discharge_efficiency=0.9) | keys


def tie(buy_price, **keys):
    return {"kind": "grid", "max_import": 100, "buy_price": buy_price} | keys


def generator(price, **keys):
    return {"kind": "generator", "max_power": 10, "cost": {"linear": price}} | keys


def solar(forecast):
    return {"kind": "solar", "forecast": forecast}


def site(devices, **keys):
    return {"kind": "site", "devices": [table | {"name": name} for name, table in devices.items()]} | keys


def case_of(agents, demand, **grid):
    return build_case(agents, slots=len(demand), fixed_load=demand, **grid)


def own_schedules(folder, names):
    return {name: json.loads((folder / "agents" / f"{name}.schedule.json").read_text()) for name in names}


def published(way, case, **options):
    """The result, and each LC's own schedule. Whatever is called optimal must survive a replay."""
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if way == "central":
            result = solve_central(case, out=folder)
        else:
            result = solve(case, schedule=way, out=folder, **{"inline": True} | options)
        if result.status == "optimal":
            assert breaches(case, result, folder) == []
        return result, own_schedules(folder, case.names)


def planned(way, agents, demand, **grid):
    result, own = published(way, case_of(agents, demand, **grid))
    assert result.status == "optimal", result.message
    return result, own


def write_case(folder, agents, demand, **grid):
    folder.mkdir(exist_ok=True)
    for name, table in (
        agents | {"grid": {"slots": len(demand), "fixed_load": demand, "agents": [*agents]} | grid}
    ).items():
        (folder / f"{name}.toml").write_text(tomli_w.dumps(table))
    return folder
