"""Links that drain slowly, and retries that must not flood them."""

import paper
import pytest
from dispatching import case_of, generator, tie
from microdispatch.study import load_case, solve


def link(rate, **others):
    return {"link": [{"rate_kbit_s": rate, **others}]}


@pytest.fixture(scope="module")
def fast():
    return solve(load_case("campus"), inline=True)


@pytest.mark.parametrize("rate", [19.2, 9.6])
def test_a_slow_link_carries_no_copies(fast, rate):
    slow = solve(load_case("campus"), inline=True, faults=link(rate))
    assert (slow.status, slow.power, slow.unconfirmed_agents) == ("optimal", fast.power, [])
    assert (slow.traffic.retries, slow.traffic.outages) == (0, 0)
    assert slow.traffic.bytes <= 1.2 * fast.traffic.bytes
    assert slow.seconds > 0.9 * 8 * fast.traffic.bytes / (1000 * rate)


@pytest.mark.parametrize("seed", range(3))
def test_a_link_that_is_slow_and_lossy_resends_only_what_was_lost(fast, seed):
    slow = solve(load_case("campus"), inline=True, faults=link(19.2, loss=0.1), seed=seed)
    assert (slow.status, slow.net_cost) == ("optimal", pytest.approx(fast.net_cost, rel=1e-4))
    assert 0 < slow.traffic.retries <= sum(event.kind == "loss" for event in slow.events)


def test_on_sockets():
    case = case_of({"engine": generator(1), "tie": tie(2)}, [12] * 96).changed({"grid.admm.schedule": "parallel"})
    result = solve(case.changed({"grid.admm.max_iterations": 3}), faults=link(19.2))
    assert (result.iterations, result.traffic.retries, result.unconfirmed_agents) == (3, 0, [])
    assert result.seconds > 3 * 2 * 8 * (8 * 96) / 19_200


def test_an_answer_that_is_only_late_is_no_retry():
    result = solve(load_case("paper"), inline=True, faults={"link": [{"delay_ms": 150, "agents": ["gen1"]}]})
    paper.assert_optimum(result)
    assert result.traffic.retries == 0
