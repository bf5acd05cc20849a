import json
import tomllib
from itertools import pairwise

import numpy as np
import pytest
from microdispatch.casefile.convexity import convex_points
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.grid import parse_grid
from microdispatch.casefile.importers import import_case
from scipy import sparse
from scipy.optimize import brentq, linprog

THREE_UNITS = """function mpc = three
% Wood and Wollenberg's example; it's 850 MW [in all
mpc.version = '2';
mpc.bus = [
    1 3 500 0 0;
    2 1 350 0 0;
];
mpc.gen = [
    1 0 0 Inf -Inf 1 100 1 600 150;
    1 0 0 0 0 1 100 1 400 100;
    2 0 0 0 0 1 100 1 200 50;
];
mpc.gencost = [
    2 0 0 3 0.001562 7.92 561;
    2 0 0 3 0.00194 7.85 310;
    2 0 0 3 0.00482 7.97 78;
];
"""


def load(folder):
    grid = tomllib.loads((folder / "grid.toml").read_text("utf-8"))
    units = {name: tomllib.loads((folder / f"{name}.toml").read_text("utf-8")) for name in grid["agents"]}
    assert parse_grid(grid, folder / "grid.toml").agents == tuple(units)
    for unit in units.values():
        assert (unit["kind"], unit["share_cost"]) == ("generator", True)
        if points := unit.get("cost", {}).get("points"):
            assert (points[0][0], points[-1][0]) == (unit["min_power"], unit["max_power"])
            assert len(convex_points(points)) == len(points)
    return grid, units


@pytest.fixture
def imported(tmp_path):
    def run(text, name="case.m", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        lines = import_case(tmp_path / name, tmp_path / "out")
        return *load(tmp_path / "out"), "\n".join(lines)

    return run


def quadratic_optimum(grid, units):
    """The cost and the price, from the dual function at the price where supply meets demand."""
    low, high = (np.array([unit[key] for unit in units.values()]) for key in ("min_power", "max_power"))
    a, b, c = (np.array([unit["cost"][key] for unit in units.values()]) for key in ("quadratic", "linear", "constant"))

    def supply(price):
        return np.clip((price - b) / np.maximum(2 * a, 1e-12), low, high)

    price = brentq(lambda price: supply(price).sum() - grid["fixed_load"], -1e4, 1e4)
    power = supply(price)
    return (a * power**2 + b * power + c).sum() + price * (grid["fixed_load"] - power.sum()), price


def piecewise_optimum(grid, units):
    """A linear program in the output of each segment of each curve, above the unit's minimum."""
    slots = grid["slots"]
    owners, slopes, widths, fixed_cost = [], [], [], 0.0
    for index, unit in enumerate(units.values()):
        if "cost" not in unit:
            segments = [(0, np.subtract(unit["max_power"], unit["min_power"]))]
        else:
            points = np.array(unit["cost"]["points"])
            fixed_cost += slots * points[0, 1]
            segments = [((b[1] - a[1]) / (b[0] - a[0]), np.full(slots, b[0] - a[0])) for a, b in pairwise(points)]
        for slope, width in segments:
            owners.append(index), slopes.append(slope), widths.append(width)
    owners, widths = np.array(owners), np.array(widths)
    by_unit = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (len(units), len(owners)))
    reserving = np.array([unit.get("provides_reserve", True) for unit in units.values()])[owners]
    rows = [sparse.kron(reserving[None] * 1.0, sparse.eye(slots))]
    limits = [widths[reserving].sum(axis=0) - grid.get("spinning_reserve", 0)]
    for sign, key in ((1, "ramp_up"), (-1, "ramp_down")):
        ramps = np.array([unit.get(key, np.inf) for unit in units.values()])
        ramped = np.flatnonzero(ramps < by_unit @ widths.max(axis=1))
        rows.append(sparse.kron(by_unit[ramped], sign * np.diff(np.eye(slots), axis=0)))
        limits.append(np.repeat(ramps[ramped], slots - 1))
    result = linprog(
        np.repeat(slopes, slots),
        A_ub=sparse.vstack(rows),
        b_ub=np.concatenate(limits),
        A_eq=sparse.kron(np.ones((1, len(owners))), sparse.eye(slots)),
        b_eq=grid["fixed_load"] - sum(np.broadcast_to(unit["min_power"], slots) for unit in units.values()),
        bounds=np.column_stack([np.zeros(widths.size), widths.ravel()]),
    )
    return result.fun + fixed_cost, result.eqlin.marginals[0]


@pytest.mark.parametrize(
    ("file", "solve", "cost"),
    [
        ("matpower/case9.m", quadratic_optimum, 5216.0266),
        ("matpower/case9Q.m", quadratic_optimum, 5216.0266),
        ("matpower/case118.m", quadratic_optimum, 125947.8814),
        ("matpower/pglib_opf_case24_ieee_rts.m", quadratic_optimum, 61001.24),
        ("matpower/RTS_GMLC.m", piecewise_optimum, 225806.07),
        ("pglib-uc/rts_gmlc_2020-07-06.json", piecewise_optimum, 3610636.33),
        ("pglib-uc/ca_2014-09-01_reserves_3.json", piecewise_optimum, 46957.544),
        ("pglib-uc/ferc_2015-07-01_hw.json", piecewise_optimum, 51880032.9),
    ],
)
def test_public_cases_have_their_known_costs(shared_data, tmp_path, file, solve, cost):
    import_case(shared_data / file, tmp_path)
    assert solve(*load(tmp_path))[0] == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (THREE_UNITS, "utf-8"),
        (THREE_UNITS.replace("\n", "\r\n"), "utf-16"),
        (THREE_UNITS.replace("0;\n", "0 % no semicolon; 9 9\n"), "utf-8-sig"),
        (THREE_UNITS.replace(" 0 0 3 ", ",0, 0 ,3 ... more follows\n "), "utf-8"),
        (THREE_UNITS.replace("mpc", "ppc"), "utf-8"),
        (THREE_UNITS.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]"), "utf-8"),
        (THREE_UNITS.replace(" 0 0 3 ", " 0 0 4 0 "), "utf-8"),
        (THREE_UNITS + "%{\nmpc.bus = [1 3 9 0 0];\n%}\nend\n", "utf-8"),
        (THREE_UNITS + "[F, T] = idx_brch;\nbase = mpc.bus(1, 3)';\nmpc.branch(:, [F T]) = 1 / base;", "utf-8"),
    ],
    ids=["plain", "windows", "comments", "commas", "struct", "version 1", "zero cubic", "block", "harmless code"],
)
def test_matpower_spellings_give_the_textbook_optimum(imported, text, encoding):
    grid, units, said = imported(text, encoding=encoding)
    assert quadratic_optimum(grid, units) == pytest.approx((8194.356, 9.148), abs=1e-3)
    assert "3 generators and 850 MW" in said and "the network (2 buses)" in said


def test_matpower_says_what_it_leaves_out(imported):
    grid, units, said = imported("""function mpc = mixed
        mpc.bus = [1 3 80 0 2; 2 4 999 0 0];
        mpc.gen = [1 0 0 0 0 1 100 1 100 0; 1 0 0 0 0 1 100 0 50 0; 2 0 0 0 0 1 100 1 50 0; 1 0 0 0 0 1 100 1 0 -30];
        mpc.gencost = [1 0 0 3 10 100 50 500 90 1300; 2 0 0 1 0 0 0 0 0 0; 2 0 0 1 0 0 0 0 0 0
                       1 0 0 2 -30 -900 0 0 0 0
                       2 0 0 1 7 0 0 0 0 0; 2 0 0 1 7 0 0 0 0 0; 2 0 0 1 7 0 0 0 0 0; 2 0 0 1 7 0 0 0 0 0];
        mpc.dcline = [1 2 1];
        mpc.reserves.req = 5;
    """)
    assert grid["fixed_load"] == 80 and list(units) == ["gen1", "gen4"]
    assert units["gen1"]["cost"]["points"] == [[0, 0], [50, 500], [100, 1500]]
    assert piecewise_optimum(grid, units) == pytest.approx((1500 - 20 * 30, 30))
    for phrase in (
        "2 units out",
        "1 isolated bus",
        "reactive",
        "1 DC line",
        "1 dispatchable",
        "2 MW",
        "zonal reserves",
    ):
        assert phrase in said


FEEDER = """function mpc = feeder
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11; 2 1 500 100 0 0 1 1 0 11];
mpc.gen = [1 0 0 5 -5 1 100 1 5 0];
mpc.branch = [1 2 0.1 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 3 0 30 0];
"""


@pytest.mark.parametrize(
    ("code", "demand"),
    [
        ("define_constants;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1000;", 0.5),
        ("mpc.bus(:,3:4)=mpc.bus(:,3:4)./1e3;", 0.5),
        ("kilo = 10^3; mpc.bus(:, [3 4]) = (1/kilo)*mpc.bus(:, [3 4]);", 0.5),
        ("mpc.bus(:, PD) = 1e-3*mpc.bus(:, PD);", 0.5),
        ("[a, b, c, d, e, f, P, ...\n Q] = idx_bus; mpc.bus(:, [P Q]) = mpc.bus(:, [Q P]) * 1e-3;", 0.1),
        (
            """Vbase = mpc.bus(1, BASE_KV) * 1e3; Sbase = mpc.baseMVA * 1e6;
            mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
            mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
            pf = 0.85;
            mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
            mpc.bus(:, PD) = mpc.bus(:, PD) * pf;""",
            0.425,
        ),
    ],
    ids=["usual", "range", "variable", "factor first", "own names", "ohms and kVA"],
)
def test_matpower_unit_conversions_are_applied(imported, code, demand):
    grid, units, said = imported(FEEDER + code)
    assert grid["fixed_load"] == demand
    assert quadratic_optimum(grid, units)[0] == pytest.approx(30 * demand)
    assert "Applied line " in said and "times 0.001" in said
    assert "Not checked" not in said and "island" not in said


def test_matpower_conversions_reach_the_units_and_their_costs(imported):
    code = "mpc.gen(:, [PMAX PMIN]) = mpc.gen(:, [PMAX PMIN]) * 1e3; mpc.gencost(:, 6) = mpc.gencost(:, 6) / 1e3;"
    unit = imported(FEEDER + code)[1]["gen1"]
    assert (unit["max_power"], unit["cost"]["linear"]) == (5000, 0.03)


ISLANDS = "2 islands that no line in service joins are merged: bus 1's (500 MW of demand, 1000 MW of capacity), bus 2's"
LINE = "mpc.branch = [1 2 0 0 0 0 0 0 0 0 1];"


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (LINE, None),
        (LINE.replace("1]", "0]"), ISLANDS),
        ("mpc.branch = [];", ISLANDS),
        ("mpc.branch = []; mpc.dcline = [2 1 1];", None),
        ("mpc.branch = []; mpc.dcline = [2 1 0];", ISLANDS),
        (LINE + "mpc.bus = [1 3 500 0 0; 2 1 350 0 0; 3 1 0 0 0];", None),
        (
            "mpc.bus = [1 3 500 0 0; 2 1 350 0 0; 3 4 0 0 0];"
            "mpc.branch = [1 3 0 0 0 0 0 0 0 0 1; 3 2 0 0 0 0 0 0 0 0 1];",
            ISLANDS,
        ),
        (LINE + "mpc.branch(1, 11) = 0;", "Not checked"),
        (LINE.replace("2 0", "2 1/3"), "Not checked"),
        ("", "Not checked"),
    ],
)
def test_matpower_names_the_islands_that_it_merges(imported, network, words):
    grid, _, said = imported(THREE_UNITS + network)
    assert grid["fixed_load"] == 850
    assert [phrase for phrase in (ISLANDS, "Not checked") if phrase in said] == ([words] if words else [])
    assert ("Warning" in said) == (words == ISLANDS)


def test_one_island_can_be_imported_as_advised(imported):
    grid, units, said = imported(THREE_UNITS.replace("2 1 350", "2 4 350") + "mpc.branch = [];")
    assert (grid["fixed_load"], list(units), "Warning" in said) == (500, ["gen1", "gen2"], False)


def test_names_become_distinct_file_names(imported):
    _, units, _ = imported(THREE_UNITS + "mpc.gen_name = {'Grid' 'CT'; '../it''s 5%' 'CT'; './IT S 5;' 'CT'};")
    assert list(units) == ["Grid_2", "_it_s_5_", "_IT_S_5__2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (THREE_UNITS + "mpc.bus(:, 3) = mpc.bus(:, 3) + 1e3;", r"line 18: .*savecase"),
        (THREE_UNITS + "mpc.bus(1, 3) = mpc.bus(1, 3) / 1e3;", r"line 18: .*not run"),
        (THREE_UNITS + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3 + 1;", r"line 18: .*not run"),
        (THREE_UNITS + "mpc.bus(:, 3) = mpc.bus(:, 3) .* mpc.bus(:, 3);", r"line 18: .*not run"),
        (THREE_UNITS + "mpc.bus(:, 3) = 1 ./ mpc.bus(:, 3);", r"line 18: .*not run"),
        (THREE_UNITS + "mpc.bus(:, 3) = mpc.gen(:, 3) / 2;", r"line 18: .*not run"),
        (THREE_UNITS + "mpc.bus(:, 3) = mpc.bus(:, 3) / 0;", r"line 18: .*not run"),
        (THREE_UNITS + "mpc.bus(:, 9) = mpc.bus(:, 9) / 2;", r"line 18: .*not run"),
        (THREE_UNITS + "k = 2; k = rand(1);\nmpc.bus(:, 3) = mpc.bus(:, 3) * k;", r"line 19: .*not run"),
        (THREE_UNITS + "k = 2; k += 1;\nmpc.bus(:, 3) = mpc.bus(:, 3) * k;", r"line 19: .*not run"),
        (THREE_UNITS + "k = 2; k(1) = 3;\nmpc.bus(:, 3) = mpc.bus(:, 3) * k;", r"line 19: .*not run"),
        (THREE_UNITS + "mpc = scale_load(2, mpc);", r"line 18: .*not run"),
        (THREE_UNITS + "if x == 1\nmpc.bus = [1 3 9 0 0];\nend", r"line 18: .*not run"),
        (THREE_UNITS.replace("];\nmpc.gen =", "] * 2;\nmpc.gen ="), r"line 4: .*not run"),
        (THREE_UNITS.replace("350", "300+50"), r"line 6: bus: '300\+50' is not a plain number"),
        (THREE_UNITS.replace("350", "NaN"), "line 6: bus: column 3 is NaN"),
        (THREE_UNITS.replace("2 1 350", "1 1 350"), "bus 1 is listed twice"),
        (THREE_UNITS.replace("1 400 100", "400 100"), "line 10: gen: the row has 9 values"),
        (THREE_UNITS.replace("400 100", "40 100"), "Pmin, 100, is above Pmax, 40"),
        (THREE_UNITS.replace("2 0 0 0 0", "7 0 0 0 0"), "no bus 7"),
        (THREE_UNITS.replace(" 0 0 3 ", " 0 0 4 1 "), "term above the square"),
        (THREE_UNITS.replace(" 0 0 3 ", " 0 0 1e9 "), "needs at least 8"),
        (THREE_UNITS.replace("0.00194", "-0.00194"), "line 15: gencost: .*not convex"),
        (THREE_UNITS.replace("2 0 0 3 ", "1 0 0 3 0 0 300 9000 600 "), "line 14: gencost: .*not convex"),
        (THREE_UNITS.replace("2 0 0 3 0.00482 7.97 78;", ""), "has 2 rows, but gen has 3"),
        (THREE_UNITS.replace("100 1 ", "100 0 "), "0 units in service"),
        (THREE_UNITS.partition("mpc.gencost")[0], "no mpc.gencost"),
        (THREE_UNITS[:-10], "line 13: .*never closed"),
        ("", "not a MATPOWER case"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_matpower_is_refused_and_nothing_is_written(imported, tmp_path, text, message):
    with pytest.raises(CaseError, match=message):
        imported(text)
    assert not (tmp_path / "out").exists()


def commitment_case():
    def thermal(must_run, ramp, *points):
        return {
            "must_run": must_run,
            "power_output_minimum": points[0][0],
            "power_output_maximum": points[-1][0],
            "ramp_up_limit": ramp,
            "ramp_down_limit": 2 * ramp,
            "piecewise_production": [{"mw": power, "cost": cost} for power, cost in points],
        }

    units = {"base": thermal(1, 10, (10, 100), (100, 1000)), "peak": thermal(0, 50, (20, 900), (50, 1500))}
    wind = {"power_output_minimum": [0, 0], "power_output_maximum": [0, 5]}
    case = {"time_periods": 2, "demand": [30, 60], "reserves": [1, 2], "renewable_generators": {"wind": wind}}
    return json.dumps({**case, "thermal_generators": units})


def test_commitment_is_left_out(imported):
    grid, units, said = imported(commitment_case(), "case.json", "utf-16")
    assert units["peak"]["cost"]["points"] == [[0, 0], [50, 1500]]
    assert (units["base"]["min_power"], units["base"]["ramp_down"]) == (10, 20)
    assert grid["spinning_reserve"] == [1, 2] and units["wind"]["provides_reserve"] is False
    # The ramp holds base to 30 and then 40, which leaves 15 for the peaker.
    assert piecewise_optimum(grid, units)[0] == pytest.approx(70 * 10 + 15 * 30)
    assert "Left out: commitment. 1 unit" in said


def test_the_dispatch_can_cost_more_than_the_commitment_case_and_says_so(imported):
    case = json.loads(commitment_case()) | {"demand": [0, 50], "reserves": [0, 0], "renewable_generators": {}}
    case["thermal_generators"]["base"] |= {"must_run": 0, "power_output_minimum": 50, "ramp_startup_limit": 50}
    case["thermal_generators"]["base"]["piecewise_production"][0] = {"mw": 50, "cost": 500}
    grid, units, said = imported(json.dumps(case), "case.json")
    # Committed, base would start at its minimum of 50, for 500. Here it ramps from zero, and reaches only 10.
    assert piecewise_optimum(grid, units)[0] == pytest.approx(10 * 10 + 40 * 30)
    assert "is no bound" in said and "relax" not in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[30, 60]", "[30]", "demand: has 1 value, but time_periods is 2"),
        ("[30, 60]", "[30, NaN]", r"demand\[2\]: is nan"),
        ("[30, 60]", '[30, "60"]', 'must be a number, not "60"'),
        ("[30, 60]", "[30, 60", "not valid JSON"),
        ("[0, 5]", "[0, -5]", "wind: in period 2"),
        ('"peak"', '"base"', "'base' appears twice"),
        ('"reserves"', '"Reserve"', "did you mean 'reserves'"),
        ('"must_run": 1', '"must_run": "no"', "base.must_run: must be 0 or 1"),
        ('"ramp_up_limit"', '"ramp"', "base: has no 'ramp_up_limit'"),
        ('"mw": 50', '"mw": 5', "peak.piecewise_production: power must rise"),
        ('"time_periods": 2', '"time_periods": 1e9', "up to 10,000"),
    ],
)
def test_bad_commitment_case_is_refused(imported, tmp_path, old, new, message):
    with pytest.raises(CaseError, match=message):
        imported(commitment_case().replace(old, new), "case.json")
    assert not (tmp_path / "out").exists()


def test_other_formats_and_used_folders_are_refused(imported):
    with pytest.raises(CaseError, match="only MATPOWER"):
        imported(THREE_UNITS, "case.raw")
    imported(THREE_UNITS)
    with pytest.raises(CaseError, match="is not empty"):
        imported(THREE_UNITS)


def test_commitment_keeps_what_the_file_says(shared_data, tmp_path):
    source = shared_data / "pglib-uc/rts_gmlc_2020-07-06.json"
    said = "\n".join(import_case(source, tmp_path, commitment=True))
    assert "72 units can stop" in said and "Left out: ramps do not limit reserve" in said
    _, units = load(tmp_path)
    same = {"min_power": "power_output_minimum", "max_power": "power_output_maximum", "ramp_up": "ramp_up_limit"}
    stopping = {"min_up_hours": "time_up_minimum", "min_down_hours": "time_down_minimum", "initially_on": "unit_on_t0"}
    stopping |= {"start_power": "ramp_startup_limit", "stop_power": "ramp_shutdown_limit"}
    for name, given in json.loads(source.read_text())["thermal_generators"].items():
        unit, keys = units[name], same if given["must_run"] else same | stopping
        assert {ours: unit[ours] for ours in keys} == {ours: given[theirs] for ours, theirs in keys.items()}
        assert unit.get("initial_power", 0) == given["power_output_t0"]
        assert unit.get("can_stop", False) != given["must_run"]
        for point in given["piecewise_production"]:
            assert np.interp(point["mw"], *np.transpose(unit["cost"]["points"])) == pytest.approx(point["cost"], 1e-5)
        if not given["must_run"]:
            assert unit["start_cost"] == [[tier["lag"], tier["cost"]] for tier in given["startup"]]
            assert unit["initial_hours"] == given["time_up_t0"] + given["time_down_t0"]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("case.m", THREE_UNITS, "--commitment needs a pglib-uc .json file"),
        ("case.json", commitment_case(), "thermal_generators.base: has no 'unit_on_t0'"),
    ],
    ids=["matpower", "no initial state"],
)
def test_commitment_is_refused_without_its_data(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(CaseError, match=cause):
        import_case(tmp_path / name, tmp_path / "out", commitment=True)
    assert not (tmp_path / "out").exists()
