"""The Python API as a notebook uses it."""

import csv
import pickle
import subprocess
import sys

import microdispatch as md
import numpy as np
import pandas as pd
import pytest
from dispatching import battery, generator, tie

HOURS = pd.date_range("2026-01-01", periods=72, freq="h", tz="UTC")
RISING = pd.Series(np.arange(72.0), HOURS)
STORE = {"store": battery(final_energy=0), "tie": tie([1, 5])}


def load_of(series, **grid):
    grid = {"slots": 2, "start": "2026-01-02T00:00"} | grid
    return md.build_case({"tie": tie(1)}, fixed_load=series, **grid).grid.fixed_load.tolist()


@pytest.fixture(scope="module")
def stored():
    return md.solve(md.build_case(STORE, slots=2, fixed_load=[0, 4]))


def test_the_package_offers_the_names_and_loads_nothing_until_asked():
    assert md.__all__ == md.study.__all__ and md.solve is md.study.solve
    script = "import sys, microdispatch as md; print(md.__version__, 'msgspec' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True) == f"{md.__version__} False\n"
    assert md.__version__ in subprocess.check_output([sys.executable, "-Pm", "microdispatch", "--version"], text=True)


def test_a_shipped_name_is_a_case():
    assert md.solve("paper", inline=True).net_cost == pytest.approx(md.solve_central("paper").net_cost, rel=1e-4)


@pytest.mark.parametrize(
    ("series", "grid", "expected"),
    [
        (RISING, {}, [24, 25]),
        (RISING.iloc[::-1], {}, [24, 25]),
        (RISING.to_frame(), {}, [24, 25]),
        (RISING, {"timezone": "Europe/Oslo"}, [23, 24]),
        (RISING.tz_localize(None), {"timezone": "Europe/Oslo"}, [24, 25]),
        (RISING.tz_localize(None).to_period("h"), {}, [24, 25]),
        (RISING, {"slot_minutes": 120}, [24.5, 26.5]),
        (RISING, {"start": HOURS[3]}, [3, 4]),
        ({"data": RISING.mask(RISING == 24), "fill": "hold", "scale": 2}, {}, [46, 50]),
        ({"data": RISING, "ahead": {"mean_of_days": 1}}, {}, [0, 1]),
        (pd.Series([7, 8], [5, 3]), {}, [7, 8]),
    ],
)
def test_a_series_is_aligned_as_a_file_would_be(series, grid, expected):
    assert load_of(series, **grid) == expected


@pytest.mark.parametrize("series", [RISING.shift(180, "D").iloc[:2], RISING.mask(RISING == 24)])
def test_a_series_that_does_not_cover_the_plan_is_refused(series):
    with pytest.raises(md.CaseError, match=r"^build_case: fixed_load: the pandas data"):
        load_of(series)


@pytest.mark.parametrize(
    "samples",
    [
        pd.DataFrame([[24, 25], [48, 50]]),
        pd.DataFrame({"low": RISING, "high": 2 * RISING}),
        pd.DataFrame({"low": RISING, "high": 2 * RISING}).T,
    ],
)
def test_a_frame_of_samples(samples):
    def plan(given):
        agents = {
            "wind": {"kind": "wind", "max_power": 60, "samples": given, "buy_price": 3, "sell_price": 0},
            "tie": tie(2),
        }
        return md.solve(md.build_case(agents, slots=2, start="2026-01-02", fixed_load=60), inline=True)

    assert plan(samples).power == plan([[24, 25], [48, 50]]).power


def test_errors_blame_no_file():
    with pytest.raises(md.CaseError, match=r"^agents\['gas'\]: max_powr: unknown key"):
        md.build_case({"gas": generator(1) | {"max_powr": 1}}, slots=1, fixed_load=1)
    changed = md.build_case({"gas": generator(1)}, slots=1, fixed_load=1).changed({"gas.max_power": "a"})
    with pytest.raises(md.CaseError, match=r"^agents\['gas'\]: max_power: "):
        md.solve(changed)


def test_pandas_stays_out_of_the_processes(tmp_path, monkeypatch):
    (tmp_path / "pandas.py").write_text("raise SystemExit('pandas was imported')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    case = md.build_case({"tie": tie(RISING)}, slots=2, start="2026-01-02", fixed_load=RISING)
    assert md.solve(case).net_cost == pytest.approx(24**2 + 25**2, rel=1e-4)


def test_a_result_has_the_charge_and_a_frame(stored):
    assert stored.charge == {"store": pytest.approx([4, 0], abs=1e-3)}
    assert pickle.loads(pickle.dumps(stored)).charge == stored.charge
    assert stored.to_frame().to_dict("list") == stored.power and list(stored.to_frame().index) == [1, 2]
    assert stored.to_frame("price")["price"].tolist() == stored.price
    assert len(repr(stored)) < 100 and "optimal" in repr(stored)
    with pytest.raises(md.CaseError, match="did you mean 'charge'"):
        stored.to_frame("chrage")


def test_a_report_keeps_the_charge_out_of_result_json(stored, tmp_path):
    assert "charge" in stored.report(tmp_path).read_text()
    assert md.load_result(tmp_path).charge == stored.charge
    assert "energy" not in (tmp_path / "result.json").read_text().replace('"energy":""', "")


def test_names_stay_text_in_a_cell_and_columns_stay_apart(tmp_path):
    agents = {"price": generator(1), "<b>": tie(9)}
    result = md.solve(md.build_case(agents, slots=1, fixed_load=1), inline=True)
    result.warnings.append("<script>")
    result.imbalance[0] = 8.59e-15
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()
    result.save(tmp_path)
    (row,) = csv.DictReader((tmp_path / "schedule.csv").read_text().splitlines())
    assert float(row["price/power"]) == pytest.approx(1, abs=1e-3) and row["imbalance"] == "0.0"


def test_a_replay_of_a_series_has_the_same_views(tmp_path):
    case = md.build_case(
        {"store": battery(), "tie": tie(1)}, slots=2, fixed_load=RISING, timezone="Europe/Oslo", start=HOURS[2]
    )
    found = md.replay(case, until=HOURS[5], inline=True)
    frame = found.to_frame()
    assert list(frame.index) == list(HOURS[2:5]) and str(frame.index.tz) == "Europe/Oslo"
    assert frame.sum(axis=1).tolist() == pytest.approx([2, 3, 4], abs=1e-2)
    assert found.store_ratings["store"]["capacity"] == 10 and list(found.charge) == ["store"]
    assert found.plot()._repr_png_().startswith(b"\x89PNG") and "3 optimal" in found._repr_html_()
    assert found.report(tmp_path).exists()
