"""Output fits the terminal, and leads with what an operator wants."""

import os
import re

import pytest
from commands import microdispatch
from dispatching import write_case
from manual import follow_and_compare
from microdispatch.casefile.results.text_columns import width
from microdispatch.cli import commands
from microdispatch.cli.terminal import show_lines, wrap_text
from microdispatch.study import load_result

TIE = {"kind": "grid", "max_import": 900, "buy_price": 1}


def printed(*arguments, columns=None):
    environment = {key: value for key, value in os.environ.items() if key != "COLUMNS"}
    done = microdispatch(*arguments, env=environment | ({"COLUMNS": str(columns)} if columns else {}))
    assert done.returncode == 0, done.stderr
    lines = [line for line in (done.stdout + done.stderr).splitlines() if not line.startswith(("wrote /", "  /"))]
    assert [line for line in lines if width(line) > (columns or 80)] == []
    return done.stdout


def cells(text, name):
    return [cell for line in text.splitlines() if line.startswith(f"{name} ") for cell in line[len(name) :].split()]


def test_campus_fits_80_columns_with_every_number_whole(tmp_path):
    summary, _, slots = printed("run", "campus", "--out", tmp_path).partition("Power into the bus")
    result = load_result(tmp_path)
    leads = ["optimal: ", "net cost ", "gave (kWh)", "utility: peak import", "charge (kWh)"]
    assert sorted(leads, key=summary.index) == leads
    charge = result.charge["battery"]
    assert [*map(float, cells(summary, "battery")[3:])] == pytest.approx(
        [150, min(charge), max(charge), charge[-1]], abs=0.006
    )
    for name, power in result.power.items():
        assert [*map(float, cells(slots, name))] == pytest.approx(power, abs=0.006)


@pytest.mark.parametrize("columns", [40, 80])
@pytest.mark.parametrize("slots", [12, 24])
def test_wide_letters_count_twice(tmp_path, columns, slots):
    agents = {"東京電力からの受電設備と非常用発電機の系統連系点" + str(number): TIE for number in range(3)}
    shown = printed("run", write_case(tmp_path, agents, [370.37] * slots), "--inline", columns=columns)
    assert shown.count("-370.37") == slots


def test_a_billed_peak_and_storage_within_a_site(tmp_path):
    tie = TIE | {"name": "meter", "peak_charges": [{"price": 1, "interval_minutes": 120}]}
    store = {"kind": "storage", "name": "cell", "capacity": 4, "initial_energy": 3, "max_charge": 0, "max_discharge": 0}
    case = write_case(tmp_path, {"home": {"kind": "site", "devices": [tie, store]}}, [2, 8, 1, 1])
    shown = printed("run", case, "--inline")
    assert "home/meter: peak import 8.000 in slot 2; billed peak 5.000" in shown
    assert cells(shown, "home/cell") == ["3.000"] * 4


def test_a_large_fleet_stays_short(tmp_path):
    case = write_case(tmp_path, {f"tie{number}": TIE for number in range(100)}, [100, 200])
    shown = printed("run", case, "--inline")
    assert len(shown.splitlines()) < 60
    assert cells(shown, "86 others") and "and 94 more grid connections" in shown


def test_replay_and_evaluate_fit(tmp_path):
    span = ["--start", "2026-06-01T00:00", "--until", "2026-06-01T02:00", "--no-baselines"]
    assert "battery" in printed("replay", "starter", "--inline", *span, columns=40)
    printed("run", "breezy", "--inline", "--out", tmp_path)
    assert "planned on the mean" in printed("evaluate", "breezy", tmp_path, "--samples", 50, columns=50)


def test_a_wide_table_among_sentences_repeats_its_first_column(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    show_lines(["a title", "rho     status  iterations", "0.5  2 optimal       1,234"], titles=0)
    lines = ["a title", "rho     status", "0.5  2 optimal", "", "rho  iterations", "0.5       1,234"]
    assert capsys.readouterr().out.splitlines() == lines


def test_a_sentence_breaks_between_wide_letters_and_never_in_an_amount():
    assert wrap_text("it costs 1,234.50 € more", 18) == ["it costs", "  1,234.50 € more"]
    assert wrap_text("蓄電池の残量は1234.5です", 16) == ["蓄電池の残量は", "  1234.5です"]


def test_help_shows_whole_descriptions():
    shown = " ".join(printed("--help").split())
    for name, command in commands.commands.items():
        description = re.sub(r"\s+", " ", command.help.split("\n\n")[0]).strip()
        assert (f"{name} {description}" in shown) != command.hidden


def test_the_manual_shows_what_run_prints(tmp_path):
    assert follow_and_compare("commands.md", tmp_path).startswith("optimal: ")
