"""Titles, a store's ratings, billed peaks, tidy numbers and the experiment's page."""

import base64
import csv
import re
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.report.device_plots import draw_energy
from microdispatch.report.experiment_report import write_experiment_report
from microdispatch.report.figures import new_figure
from microdispatch.report.narrow_layout import make_narrow
from microdispatch.report.replay_plots import draw_charge
from microdispatch.report.replay_summary import key_figures
from microdispatch.report.report import write_report
from microdispatch.report.run_folder import read_run_folder
from microdispatch.report.settlement import Account, Settlement
from microdispatch.report.summary import page_title
from microdispatch.report.time_axis import SpanAxis
from microdispatch.study import Horizon, build_case, replay, solve
from microdispatch.study.device_details import DeviceData, store_ratings
from microdispatch.study.experiments.planning import plan_study
from microdispatch.study.experiments.study_file import read_study
from microdispatch.study.experiments.summary import Group, write_tables
from microdispatch.study.experiments.tasks import RunMetrics

BATTERY = {"kind": "storage", "capacity": 20, "max_charge": 5, "max_discharge": 5, "initial_energy": 10}
AGENTS = {
    "mains": {"kind": "grid", "max_import": 50, "buy_price": 1, "peak_charges": [{"price": 9}]},
    "yard": {"kind": "site", "devices": [BATTERY | {"name": "cells", "min_energy": 2, "max_energy": 18}]},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    solve(build_case(AGENTS, slots=2, fixed_load=[20, 40], units={"power": "kW"}), inline=True, out=folder)
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return write_report(folder).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("horizon", "names", "title"),
    [
        (Horizon(23, 60, "2026-03-29T00:00+01:00", "Europe/Berlin"), "a", "Sun 29 Mar 2026: a"),
        (Horizon(48, 60, "2026-01-31T00:00+00:00"), "abc", "31 Jan 2026 to 1 Feb 2026: a, b and c"),
        (Horizon(2, 60, "2026-01-31T22:00+00:00"), "abcde", "31 Jan 2026, 22:00 to 00:00: a, b, c and 2 more"),
        (Horizon(4, 60, "2026-01-31T22:00+00:00"), "", "31 Jan 2026, 22:00 to 1 Feb 2026, 02:00"),
        (Horizon(1, 30), "ab", "30 minutes: a and b"),
    ],
)
def test_a_title_names_the_span_and_the_lcs(horizon, names, title):
    assert page_title("Plan for", horizon, list(names)) == f"Plan for {title}"


def test_the_page_is_headed_by_what_was_planned(page, folder):
    assert re.findall("<(?:title|h1)>([^<]*)", page) == ["Plan for 2 hours: mains and yard"] * 2
    assert folder.name not in re.sub('base64,[^"]*', "", page)


def test_a_tile_gives_the_billed_peak(page):
    peak = re.search("<dt>Billed peak</dt><dd><b>(.*?)</b> kW</dd><dd>mains</dd>", page)
    assert float(peak[1]) == pytest.approx(35, abs=0.01)


def test_a_stores_plot_shows_its_ratings(folder):
    run = read_run_folder(folder)
    (cells,) = [device for device in run.devices() if device.name == "yard/cells"]
    (axes,) = draw_energy(run.result, [cells]).axes
    first_points = {line.get_label(): line.get_ydata()[0] for line in axes.lines[1:]}
    assert first_points == {"Capacity": 20, "Upper limit": 18, "Lower limit": 2, "Starting charge": 10}
    assert axes.lines[0].get_ydata() == pytest.approx([10, 15, 10], abs=0.01) and axes.get_ylim()[1] > 20

    without_ratings = DeviceData("old", cells.power, {"energy": cells.details["energy"]})
    figure = draw_energy(run.result, [without_ratings])
    assert len(figure.axes[0].lines) == 1 and not figure.legends


def test_a_replay_has_its_peak_and_no_columns_of_ratings():
    found = replay(
        build_case(AGENTS, slots=2, fixed_load=20), start="2026-01-01", until="2026-01-01T01:00", inline=True
    )
    assert set(found.details["yard"]) == {"cells/power", "cells/charge", "cells/discharge", "cells/energy"}
    (tile,) = [figure for figure in key_figures(found) if figure.name == "Billed peak"]
    assert (float(tile.value), tile.note) == (pytest.approx(20, abs=0.01), "mains, charge 1, in Jan 2026")
    ratings = {"capacity": 20, "initial_energy": 10, "min_energy": 2, "max_energy": 18}
    assert store_ratings(AGENTS) == {"yard/cells": ratings}
    rated = SimpleNamespace(units=found.units, kinds={}, member_kinds={}, store_ratings=store_ratings(AGENTS))
    (legend,) = draw_charge(rated, SpanAxis(found.horizon), {"yard/cells": np.array([10.0])}).legends
    assert {"Capacity", "Starting charge"} <= {text.get_text() for text in legend.get_texts()}


def test_long_names_of_rows_stay_distinct_on_a_phone():
    figure, (axes,) = new_figure()
    axes.set_yticks([0, 1], [f"generator {number} in the hall" for number in (10, 11)])
    make_narrow(figure)
    assert [text.get_text() for text in axes.get_yticklabels()] == ["…10 in the hall", "…11 in the hall"]


def test_each_figure_has_a_drawing_whose_text_a_phone_can_show(page):
    drawings = re.findall('<source [^>]*base64,([^"]*)"', page)
    assert len(drawings) == page.count("<img ") == 3
    for drawing in drawings:
        svg = base64.b64decode(drawing).decode()
        pixels_per_point = 362 / float(ElementTree.fromstring(svg).get("width").removesuffix("pt"))
        assert min(map(float, re.findall(r"font[^;\"]*?([\d.]+)px", svg))) * pixels_per_point > 11


def test_payments_hold_no_rounding_error(tmp_path):
    noisy = Account("gen", 0.1 + 0.2, 8.59e-15, 1234.5678912, -3e-12, None)
    Settlement([noisy], Account("Fixed load", 0, 0.3, None, None, None)).save(tmp_path / "payments.csv")
    assert (tmp_path / "payments.csv").read_text().splitlines()[1] == "gen,0.3,0.0,1234.5679,0.0,1234.5679,,"


@pytest.fixture
def findings(tmp_path):
    text = "format = 1\ncase = 'paper'\ntitle = '<b>Loss'\nvary.loss = [0, 0.2]\nplot.labels.loss = '<i>lost'"
    (tmp_path / "study.toml").write_text(text)
    study = read_study(tmp_path / "study.toml")
    good = RunMetrics(status="optimal", iterations=12, virtual_seconds=0.1 + 0.2, messages=200, gap=-8.59e-15)
    outcomes = [good, RunMetrics(status="error", message="<script>broke")]
    return study, [Group(each, {1: outcome}) for each, outcome in zip(plan_study(study)[0], outcomes, strict=True)]


def test_an_experiments_tables_hold_no_rounding_error_and_no_name_twice(findings, tmp_path):
    write_tables(*findings, tmp_path)
    for name, suffix in (("runs.csv", ""), ("summary.csv", "_median")):
        headings, first, _ = csv.reader((tmp_path / name).read_text().splitlines())
        row = dict(zip(headings, first, strict=True))
        assert len(row) == len(headings) and (row[f"gap{suffix}"], row[f"virtual_seconds{suffix}"]) == ("0.0", "0.3")


def test_an_experiments_page_has_its_plot_and_table_and_keeps_text_as_text(findings, tmp_path):
    page = write_experiment_report(*findings, tmp_path).read_text(encoding="utf-8")
    assert "<h1>&lt;b&gt;Loss</h1>" in page and "1 of 2 runs ended optimal" in page and "&lt;script&gt;broke" in page
    assert re.findall('<td data-label="status">(.*?)<', page) == ["1 optimal", "1 error"]
    assert page.count("data:image/svg+xml") == 2 and not re.search("<script|<i>|https?://", page)


def test_report_points_to_an_experiments_own_page(tmp_path):
    (tmp_path / "journal.sqlite").touch()
    with pytest.raises(CaseError, match=r"holds an experiment, whose page is experiment\.html"):
        write_report(tmp_path)
