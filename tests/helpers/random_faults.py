"""Seeded fault schedules, and the rule that every run under one must keep."""

import random

from masked_runs import KEEP_CHECKPOINTS, MASKED, is_action, kill_at, recorded
from microdispatch.protocol.messages import Final
from microdispatch.study import build_case, load_case, solve, solve_central
from microdispatch.study.comparison import cost_gap
from random_cases import random_tables


def random_faults(chance, names):
    def when():
        return {"at": chance.uniform(0, 3)} if chance.random() < 0.4 else {"after_iteration": chance.randint(1, 14)}

    def lasting(key):
        return {key: chance.choice([0.05, 0.5, 2, 6, 15])} if chance.random() < 0.85 else {}

    def direction():
        return {"direction": chance.choice(["both", "both", "to_agent", "to_coordinator"])}

    def some():
        return chance.sample(names, chance.randint(1, len(names)))

    def link():
        rule = {"loss": chance.choice([0, 0.1, 0.3, 0.6]), "duplicate": chance.choice([0, 0.3])}
        rule |= {"burst_loss": chance.choice([0, 0, 0.3]), "burst_length": chance.uniform(1, 20)}
        return rule | {"delay_ms": chance.choice([0, 5, 50]), "jitter_ms": chance.choice([0, 10, 300])}

    faults = {
        "seed": chance.randrange(10**6),
        "link": [link(), link() | {"agents": some()} | direction()][: chance.randint(0, 2)],
        "outage": [
            {"agent": chance.choice(names)} | when() | lasting("duration") | direction()
            for _ in range(chance.randint(0, 2))
        ],
        "partition": [{"agents": some()} | when() | lasting("duration") for _ in range(chance.random() < 0.25)],
        "kill": [
            {"process": chance.choice(names)} | when() | lasting("restart_after") for _ in range(chance.randint(0, 2))
        ],
    }
    if chance.random() < 0.3:
        faults["kill"].append({"process": "coordinator", "restart_after": chance.choice([0, 1, 20])} | when())
    return faults


class FaultTrials:
    """Each case is solved centrally once, however many schedules run on it."""

    def __init__(self, case_count):
        paper = load_case("paper").changed({"wind.sample_count": 50, "wind.mean_sample_count": 50})
        self._cases = [paper, *(build_case(**random_tables(seed)) for seed in range(case_count - 1))]
        self._optima = [solve_central(case) for case in self._cases]

    def run(self, seed):
        """Returns the result, having checked that it says nothing untrue."""
        chance = random.Random(seed)
        index = chance.choice([0, chance.randrange(len(self._cases))])
        case, optimum = self._cases[index], self._optima[index]
        drop = chance.random() < 0.5
        result = solve(
            case.changed({"grid.admm.on_outage": "drop" if drop else "hold"}),
            inline=True,
            schedule=chance.choice(["gauss-seidel", "parallel"]),
            workers=chance.choice([None, None, 2]),
            faults=random_faults(chance, case.names),
        )
        if result.status == "optimal":
            assert optimum.status == "optimal"
            assert not result.lost_agents
            assert abs(cost_gap(result, optimum)) <= 1e-4
        if result.status in ("optimal", "degraded"):
            supply = map(sum, zip(*result.power.values(), strict=True))
            worst = max(abs(given - needed) for given, needed in zip(supply, result.fixed_load, strict=True))
            assert worst <= 1e-5 * max(result.fixed_load)
        if result.status == "degraded":
            assert result.lost_agents
            assert not (drop and any(any(result.power[name]) for name in result.lost_agents))
        if result.status == "infeasible":
            assert result.lost_agents or optimum.status == "infeasible"
        return result


def _kill_at_the_end(chance, names):
    """Faults that go by time or by iteration seldom meet sealing or delivery."""
    moment = chance.choice(
        [lambda _, message: is_action(message, "seal"), lambda _, message: isinstance(message, Final)]
    )
    process = chance.choice(["coordinator", chance.choice(names)])
    return kill_at(moment, process, chance.choice([0, 0.5, 20] + [None] * (process != "coordinator")))


class MaskedFaultTrials(FaultTrials):
    def __init__(self, case_count):
        super().__init__(case_count)
        self._large_enough = [index for index, case in enumerate(self._cases) if len(case.names) >= 3]

    def run(self, seed):
        """Returns the result, having checked that it says nothing untrue and that no mask was used twice."""
        chance = random.Random(seed)
        index = chance.choice([0, chance.choice(self._large_enough)])
        case, optimum = self._cases[index], self._optima[index]
        limits = chance.choice(
            [{}] * 6 + [{"time_limit": chance.uniform(0.01, 8)}, {"max_iterations": chance.randint(1, 40)}]
        )
        faults = random_faults(chance, case.names)
        faults["kill"].append(KEEP_CHECKPOINTS)
        options = {"on_message": _kill_at_the_end(chance, case.names)} if chance.random() < 0.35 else {}
        case = case.changed(MASKED | {f"grid.admm.{key}": value for key, value in limits.items()})
        run = recorded(case, faults, chance.choice([None, None, 2, 3]), **options)
        result = run.result
        assert not (result.power or result.reserve or result.cost or result.on)
        if result.status == "optimal":
            assert optimum.status == "optimal"
            assert not result.lost_agents
            assert abs(cost_gap(result, optimum)) <= 1e-4
        if result.status in ("optimal", "degraded"):
            owed = set(case.names).difference(result.lost_agents)
            assert owed.difference(result.unconfirmed_agents) <= run.own.keys()
            if owed <= run.own.keys():
                run.assert_balanced()
        if result.status == "degraded":
            assert result.lost_agents
        if result.status == "infeasible":
            assert result.lost_agents or optimum.status == "infeasible"
        if result.status == "not_converged":
            # Any other limit that is reached means that the run had hung.
            is_too_few = len(case.names) - len(result.lost_agents) < 3 and "fewer than 3" in result.message
            assert is_too_few or any(f"admm.{key}" in result.message for key in limits), result.message
        return result
