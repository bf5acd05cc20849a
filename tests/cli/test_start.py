"""`--start` moves a case in time."""

import json

import pytest
from commands import microdispatch

GRID = """slots = 2
timezone = "Europe/Oslo"
fixed_load = { file = "day.csv", column = "load" }
agents = ["market"]
"""
MARKET = """kind = "grid"
max_import = 50
max_export = 0
buy_price = { file = "day.csv", column = "price" }
sell_price = 0
"""


@pytest.fixture
def case(tmp_path):
    rows = [f"2026-01-05 0{hour}:00,{hour + 1},{10 * (hour + 1)}" for hour in range(4)]
    (tmp_path / "day.csv").write_text("\n".join(["time,load,price", *rows]))
    (tmp_path / "grid.toml").write_text(f"start = 2026-01-05T00:00:00\n{GRID}")
    (tmp_path / "market.toml").write_text(MARKET)
    return tmp_path


@pytest.mark.parametrize("command", ["run", "run --inline", "central"])
def test_it_reaches_the_grid_and_the_lcs(case, command):
    done = microdispatch(*command.split(), case, "--start", "2026-01-05T02:00", "--out", case / "plan")
    assert done.returncode == 0, done.stderr
    result = json.loads((case / "plan" / "result.json").read_text())
    assert result["net_cost"] == pytest.approx(3 * 30 + 4 * 40, rel=1e-4)


def test_it_dates_a_grid_that_has_no_start(case):
    (case / "grid.toml").write_text(GRID)
    printed = microdispatch("check", case, "--start", "2026-01-05T00:00Z").stdout
    assert "from 2026-01-05T01:00:00+01:00 (Europe/Oslo); fixed load 2 to 3" in printed


@pytest.mark.parametrize(
    ("command", "start", "cause"),
    [
        ("run", "tomorrow", "'tomorrow' is not a time such as"),
        ("central", "", "'' is not a time such as"),
        ("check", "2026-03-29T02:30", "the clocks of Europe/Oslo skip or repeat"),
    ],
)
def test_a_bad_time_names_the_option(case, command, start, cause):
    done = microdispatch(command, case, "--start", start)
    assert done.returncode == 2
    assert f"--start: {cause}" in done.stderr
    assert "grid.toml" not in done.stderr


def test_a_bad_timezone_is_still_the_files_fault(case):
    (case / "grid.toml").write_text(GRID.replace("Oslo", "Olso"))
    assert "grid.toml: timezone: " in microdispatch("check", case, "--start", "2026-01-05T02:00").stderr
