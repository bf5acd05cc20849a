"""The page about a replay."""

import html
import os
import re

import numpy as np
import pytest
from click.testing import CliRunner
from microdispatch.casefile.results.replay import member_kinds
from microdispatch.casefile.settings import Units
from microdispatch.cli.reports import report
from microdispatch.report.replay_report import write_replay_report
from microdispatch.report.time_axis import SpanAxis
from microdispatch.study import CaseError, Horizon, Replay, build_case, replay, solve

HOSTILE = "<i>$x^{$"


def made_up(slots=6, start="2026-01-31T21:00:00+00:00", minutes=60, **fields):
    zeros = [0.0] * slots
    plain = dict.fromkeys(("fixed_load", "unserved", "surplus", "unserved_cost", "price"), zeros)
    plain |= {"kinds": {"tie": "grid"}, "power": {"tie": zeros}, "cost": {}, "details": {"tie": {}}, "warnings": []}
    plain |= {"status": ["optimal"] * slots, "statuses": {"optimal": slots}, "slot_iterations": [1] * slots}
    plain |= {"net_cost": 100.0, "iterations": slots, "window_slots": 4, "units": Units()} | fields
    plain["cost"] = dict.fromkeys(plain["power"], zeros)
    return Replay(horizon=Horizon(slots, minutes, start), **plain)


def page_of(found, folder):
    found.save(folder)
    return write_replay_report(folder).read_text()


def rows(page, name):
    body = page.partition(f'<table id="{name}">')[2].partition("<tbody>")[2].partition("</tbody>")[0]
    cells = [re.findall("<t[hd][^>]*>([^<]*)", row) for row in body.split("<tr>")[1:]]
    return [[html.unescape(cell).strip() for cell in row] for row in cells]


def test_bills_peaks_starts_and_troubles(tmp_path):
    site = {"kind": "site", "devices": [{"name": "unit", "kind": "generator"}]}
    found = made_up(
        kinds={HOSTILE: "generator", "yard": "site", "tie": "grid"},
        member_kinds=member_kinds({"yard": site}),
        power={HOSTILE: [1, 0, 2, 1e-9, 3, 3], "yard": [0.0] * 6, "tie": [1.0] * 6},
        details={
            HOSTILE: {},
            "yard": {"unit/power": [0.0] * 6, "unit/on": [0, 1, 1, 0, 0, 0], "cell/energy": [1, None, 2, 3, 2, 1]},
            "tie": {"billed_peak_1": [1, 5, 5, 2, 2, 3]},
        },
        unserved=[0, 2, 1, 0, 0, 0],
        status=["optimal", "infeasible", "infeasible", "degraded", "optimal", "optimal"],
        baselines={"no_control": 150, "simple_rule": None, "perfect_foresight": -10},
        baseline_unserved={"no_control": 7, "perfect_foresight": 0},
        warnings=[f"{HOSTILE}: take care"],
    )
    page = page_of(found, tmp_path)
    assert rows(page, "bills") == [
        ["This replay", "100.00", "–", "3.0000"],
        ["No control", "150.00", "50.00", "7.0000"],
        ["Simple rule", "not known", "–", "–"],
        ["Perfect foresight", "−10.00", "−110.00", "0.0000"],
    ]
    assert rows(page, "peaks") == [["Jan 2026", "5.0000"], ["Feb 2026", "3.0000"]]
    assert rows(page, "starts") == [[HOSTILE, "2", "4.0", "9.0000"], ["yard/unit", "1", "2.0", "0.0000"]]
    assert rows(page, "troubles") == [
        ["31 Jan 2026 22:00", "2", "infeasible", "3.0000"],
        ["01 Feb 2026 00:00", "1", "degraded", "0.0000"],
    ]
    assert re.findall('<img id="(.*?)"', page) == ["power", "storage", "unserved"]
    assert "3 slots of 6 had no optimal plan" in page and "take care" in page
    assert "<i>" not in page and "<script" not in page and not re.search("https?://", page)


def test_a_year_is_drawn_by_the_week_and_stays_small(tmp_path):
    slots = 365 * 48
    power = np.random.default_rng(0).normal(size=(4, slots))
    found = made_up(
        slots,
        minutes=30,
        power=dict(zip("abcd", power.tolist(), strict=True)),
        details={name: {"energy": np.abs(power[0]).tolist()} for name in "abcd"},
        status=["optimal", "degraded"] * (slots // 2),
    )
    page = page_of(found, tmp_path)
    assert len(page) < 1_500_000 and "the mean over 7 days" in page and 'id="close-up"' in page
    assert len(rows(page, "troubles")) == 30 and "first 30 of 8,760" in page
    assert SpanAxis(found.horizon).steps(np.arange(slots))[:2].tolist() == [167.5, 503.5]


def test_the_command_draws_the_newer_result(tmp_path):
    case = build_case({"unit": {"kind": "generator", "max_power": 5, "cost": {"linear": 2}}}, slots=2, fixed_load=3)
    replay(case, start="2026-01-01", until="2026-01-01T01:00", inline=True, out=tmp_path)
    solve(case, inline=True, out=tmp_path)
    for older, kicker in (("replay.json", "Dispatch report"), ("result.json", "Replay report")):
        os.utime(tmp_path / older, (len(kicker) * 1e3,) * 2)
        assert CliRunner().invoke(report, [str(tmp_path), "--picture", str(tmp_path / f"{older}.png")]).exit_code == 0
        assert kicker in (page := (tmp_path / "report.html").read_text()) and (tmp_path / f"{older}.png").exists()
    assert float(rows(page, "bills")[0][1]) == pytest.approx(6, abs=1e-3) and "without baselines" in page


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"power": {}}, "power: is empty"), ({"net_cost": 1e300}, "is damaged"), ({"slots": 0}, "not a possible horizon")],
)
def test_a_damaged_replay_is_one_message(tmp_path, fields, message):
    with pytest.raises(CaseError, match=f"replay.json.*{message}"):
        page_of(made_up(**fields), tmp_path)
