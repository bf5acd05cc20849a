"""`evaluate` on demand, uncertain prices, risk and past days."""

import numpy as np
import pytest
from dispatching import generator
from microdispatch.study import CaseError, build_case, solve, solve_central
from microdispatch.study.evaluation.pricing import evaluate
from microdispatch.study.evaluation.summary import describe

# With power at 2 it books 40, the upper quartile; on the mean it books 30.
CLINIC = {
    "kind": "demand",
    "max_power": 100,
    "buy_price": 5,
    "sell_price": 1,
    "samples": [[10], [20], [30], [40], [50]],
}


def solved(folder, clinic, **grid):
    agents = {"clinic": clinic, "gen": generator(2, max_power=200)}
    case = build_case(agents, folder=folder, **{"slots": 1, "fixed_load": 0} | grid)
    solve_central(case, out=folder)
    return case


def rows(folder, name, values):
    np.savetxt(folder / name, values, delimiter=",", fmt="%.6f")
    return folder / name


def test_a_demand_by_hand(tmp_path):
    case = solved(tmp_path, CLINIC)
    found = evaluate(case, tmp_path, actuals=[str(rows(tmp_path, "days.csv", [25, 60]))])
    # Booking 40: 80 − 15 and 80 + 100. Booking 30: 60 − 5 and 60 + 150.
    assert (found.schedule.net_cost.mean, found.schedule.worst_5_percent_mean) == pytest.approx((122.5, 180))
    assert (found.saving.mean, found.notes[1:]) == (pytest.approx(10), [])
    with pytest.raises(CaseError, match=r"there is no wind, solar or demand 'clinic\.buy_price'"):
        evaluate(case, tmp_path, actuals=["clinic.buy_price=none.csv"])


def test_prices_are_paired_with_the_actuals_or_held_at_their_mean(tmp_path):
    case = solved(tmp_path, CLINIC | {"buy_price": {"samples": [[2], [2], [2], [2], [17]]}})
    days, spot = str(rows(tmp_path, "days.csv", [25, 60])), rows(tmp_path, "spot.csv", [3, 20])
    found = evaluate(case, tmp_path, actuals=[days, f"clinic.buy_price={spot}"])
    # Booking 50: 100 − 25 and 100 + 200. Booking 30: 60 − 5 and 60 + 600.
    assert (found.schedule.net_cost.mean, found.mean_forecast.net_cost.mean) == pytest.approx((187.5, 357.5))
    held = evaluate(case, tmp_path, actuals=[days])
    assert held.schedule.net_cost.mean == pytest.approx((75 + 150) / 2)
    assert "give its rows with --actuals clinic.buy_price=FILE" in held.notes[-1]
    with pytest.raises(CaseError, match=r"clinic has 2, clinic\.buy_price has 3"):
        evaluate(case, tmp_path, actuals=[days, f"clinic.buy_price={rows(tmp_path, 'three.csv', [3, 4, 5])}"])


def test_more_risk_weight_lowers_the_worst_5_percent_on_unseen_samples(tmp_path):
    rng = np.random.default_rng(0)
    use = 40 + 8 * rng.normal(size=(4200, 1)) + 3 * rng.normal(size=(4200, 3))
    spot = 2.2 + np.exp((use - 40) / 12)
    actuals = [f"clinic={rows(tmp_path, 'use.csv', use[200:])}"]
    actuals += [f"clinic.buy_price={rows(tmp_path, 'spot.csv', spot[200:])}"]
    clinic, found = CLINIC | {"samples": use[:200], "buy_price": {"samples": spot[:200]}}, []
    for weight in (0, 0.2, 0.9):
        risky = clinic | {"risk": {"level": 0.95, "weight": weight}}
        case = build_case({"clinic": risky, "gen": generator(2, max_power=200)}, slots=3, fixed_load=0)
        solve(case, inline=True, out=tmp_path)
        found.append(evaluate(case, tmp_path, actuals=actuals))
        booked = -np.array(found[-1].schedule.commitment["clinic"])
        costs = (2 * booked + np.where(use > booked, spot, 1) * (use - booked)).sum(axis=1)
        assert found[-1].schedule.net_cost.mean == pytest.approx(costs[200:].mean(), rel=1e-4)
        assert found[-1].schedule.planned - found[-1].schedule.risk_premium == pytest.approx(costs[:200].mean(), 1e-4)
    assert (np.diff([each.schedule.worst_5_percent_mean for each in found]) < -10).all()
    assert found[0].schedule.net_cost.mean < found[2].schedule.net_cost.mean
    assert ["for risk" in " ".join(describe(each)) for each in found] == [False, True, True]


def test_past_days_are_tested_on_the_planned_day_once_the_series_has_it(tmp_path):
    lines = ["time,kW,spot", *(f"2026-05-0{day} 00:00,{10 * day},{4 + day / 10}" for day in range(1, 7))]
    use, spot = ({"samples": {"file": "meter.csv", "column": column, "past_days": 5}} for column in ("kW", "spot"))
    (tmp_path / "meter.csv").write_text("\n".join(lines[:-1]))
    case = solved(tmp_path, CLINIC | use | {"buy_price": spot}, slot_minutes=1440, start="2026-05-06T00:00")
    before = evaluate(case, tmp_path)
    assert (before.scenarios, before.schedule.net_cost.mean) == (5, pytest.approx(before.schedule.planned))
    assert "clinic: the plan was made on 5 of these 5 scenarios" in before.notes
    (tmp_path / "meter.csv").write_text("\n".join(lines))
    after = evaluate(case, tmp_path)
    assert (after.scenarios, after.schedule.net_cost.mean) == (1, pytest.approx(24 * (80 + 20 * 4.6)))
