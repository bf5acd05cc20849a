import csv
from dataclasses import replace as replace_fields

import numpy as np
import pytest
from commands import microdispatch
from matplotlib.image import imread
from microdispatch.report import paper_claims as claims
from microdispatch.report.paper_plots import draw_iterates
from microdispatch.study import load_case
from microdispatch.study.paper_runs import record
from msgspec.structs import replace


@pytest.fixture(scope="module")
def recording():
    return record(load_case("paper-3block"))


def test_the_command_reproduces_every_claim(tmp_path):
    # A folder with the shipped case's name must not be taken for it.
    (tmp_path / "paper-3block").mkdir()
    (tmp_path / "paper-3block/grid.toml").write_text("not a case")
    done = microdispatch("reproduce", "--out", "out", cwd=tmp_path, timeout=230)
    assert done.returncode == 0, done.stderr

    with (tmp_path / "out/claims.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    page = (tmp_path / "out/reproduction.html").read_text(encoding="utf-8")
    assert [row["verdict"] for row in rows] == ["reproduced"] * 7
    assert all(row["finding"] in done.stdout and row["finding"] in page for row in rows)
    assert page.count("<img ") == page.count('src="data:image/svg+xml') == 5
    for number in range(2, 7):
        pixels = imread(tmp_path / f"out/figure{number}.png")
        assert (np.ptp(pixels[..., :3], axis=2) > 0.3).sum() > 1000


def test_an_output_folder_that_is_a_file_gets_one_message(tmp_path):
    (tmp_path / "taken").touch()
    done = microdispatch("reproduce", "--out", tmp_path / "taken")
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and "cannot be made a folder" in done.stderr


def test_the_recorded_iterates_obey_the_papers_dual_update(recording):
    imbalance = sum(recording.plans.values()) - recording.result.fixed_load
    multiplier = 0.5 * imbalance.cumsum(axis=0)
    assert -recording.prices == pytest.approx(multiplier)
    drawn = [line.get_ydata() for line in draw_iterates(recording).axes[3].lines]
    assert np.transpose(drawn) == pytest.approx(multiplier)


def test_the_devices_reach_the_known_optimum(recording):
    gen1 = [5.0587, 8.7444, 20.7227, 32.7010, 46.5221, 39.1509, 28.0939, 17.0370]
    load2 = [26.5655, 26.4918, 26.2522, 26.0126, 25.7362, 25.8836, 26.1048, 26.3259]
    assert recording.devices["generators"]["gen1"] == pytest.approx(gen1, abs=0.1)
    assert -recording.devices["loads"]["load2"] == pytest.approx(load2, abs=0.1)


def test_messages_out_of_order_fail_their_claim(recording):
    first, second, third, *rest = recording.messages
    assert claims.message_order(recording).holds
    assert not claims.message_order(replace_fields(recording, messages=[first, third, second, *rest])).holds


def test_a_slow_unbalanced_or_dear_run_fails_its_claim(recording):
    result = recording.result
    assert claims.iteration_count(result).holds and claims.optimality(result, result).holds
    assert not claims.iteration_count(replace(result, iterations=50)).holds
    assert not claims.iteration_count(replace(result, iterations=5, trace=result.trace[:5])).holds
    assert not claims.optimality(replace(result, net_cost=1.01 * result.net_cost), result).holds


def test_another_schedule_fails_the_claims_about_its_shape(recording):
    result = recording.result
    power = {"generators": [30.0] * 8, "loads": [-load for load in result.fixed_load], "wind": [60.0] * 7 + [59.0]}
    other = replace(result, power=power)
    for judge in (claims.generation_follows, claims.elastic_load_opposes, lambda run: claims.wind_at_limit(run, 60)):
        assert (judge(result).verdict, judge(other).verdict) == ("reproduced", "not reproduced")


def test_one_rise_or_one_failed_run_fails_the_claim_about_cost(recording):
    runs = {ratio: replace(recording.result, net_cost=cost) for ratio, cost in [(0.2, 9.0), (0.6, 7.0), (1.0, 5.0)]}
    assert claims.cost_falls(runs).holds
    assert not claims.cost_falls(runs | {0.6: replace(runs[0.6], net_cost=4.0)}).holds
    assert not claims.cost_falls(runs | {0.6: replace(runs[0.6], status="not_converged")}).holds
