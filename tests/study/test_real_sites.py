"""Two real sites, from their unedited files, against published costs and HiGHS."""

import pytest
import real_sites
from dispatching import SCHEDULES, every_way, published
from manual import follow_and_compare
from real_sites import HOME_SLOTS, RYE_FILE, RYE_SPANS, home_window, rye, solar_home


def assert_costs(way, case, cost, **options):
    result, _ = published(way, case, **options)
    assert (result.status, result.warnings) == ("optimal", [])
    assert result.net_cost == pytest.approx(cost, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("span", "with_stores", "way"),
    [
        # The docs' example below takes the day through the other two ways.
        ("day", True, "parallel"),
        ("day", False, "gauss-seidel"),
        ("month", True, "gauss-seidel"),
        ("month", True, "central"),
        ("month", False, "parallel"),
    ],
)
def test_rye(shared_data, span, with_stores, way):
    start, hours, cost, cost_without = RYE_SPANS[span]
    assert_costs(way, rye(shared_data, start, hours, with_stores), cost if with_stores else cost_without)


def test_rye_as_the_docs_give_it_on_real_processes(shared_data, tmp_path):
    (tmp_path / "rye").mkdir()
    (tmp_path / "rye" / "train.csv").symlink_to(shared_data / RYE_FILE)
    printed = follow_and_compare("real-sites.md", tmp_path)
    assert "central solve: optimal; net cost 1758.16" in printed and "verified: " in printed


@every_way
def test_the_solar_homes_whole_month(shared_data, way):
    assert_costs(way, solar_home(shared_data), 30 * 0.353734)


@pytest.mark.parametrize("first_slot", range(0, HOME_SLOTS, 181))
def test_a_day_of_the_solar_home(shared_data, first_slot):
    assert_costs(SCHEDULES[first_slot % 2], *home_window(shared_data, first_slot))


def test_days_of_the_solar_home_in_closed_loop_cost_what_a_loop_over_highs_does(shared_data):
    found = real_sites.replay_home(shared_data, 6, {"mean_of_days": 30})
    assert found.statuses == {"optimal": 6 * 48}
    assert found.net_cost == pytest.approx(real_sites.home_by_highs(shared_data, 6), rel=0.01)
