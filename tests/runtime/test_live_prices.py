"""A live grid connection goes on when one buying price is below its selling price."""

from contextlib import closing

from dispatching import case_of, tie
from live_site import LiveSite
from single_devices import near


def test_one_low_price_costs_neither_the_push_nor_the_supply(tmp_path):
    case = case_of({"tie": tie(3, sell_price=1, max_export=10)}, [4] * 3, start="2026-06-01T00:00")
    with closing(LiveSite(case, tmp_path)) as site:
        (warning,) = site.push("tie", "buy_price", {0: 2, 1: -0.5, 2: 5, 3: 6})
        assert "sell_price: is above buy_price in 1 slot from 2026-06-01 01:00" in warning
        site.stop("tie")
        site.start("tie")
        site.run_until(1)
        view = site.view("tie")
        assert site.setpoint("tie") == (near(4), "optimal") and warning in view.warnings
        assert view.plan.values["price"] == near([-0.5, 5, 6])
