"""The baselines of a replay: what its span would have cost under no control, a simple rule and perfect foresight."""

from ...casefile.errors import CaseError, RunError, format_list
from ...casefile.results.replay import BASELINE_NAMES, Replay
from ...runtime.case import Case
from ...runtime.job import ReplaySpan
from .foresight import Foresight
from .hindsight import BaselineRun, BaselineUnavailable, Hindsight
from .rules import RuleBaseline

_FAILURES = (BaselineUnavailable, CaseError, RunError)
# Energy drawn from storage is worth a warning above this share of the fixed load's energy.
_NOTABLE_SHARE = 0.02


def compare(case: Case, span: ReplaySpan, replay: Replay) -> None:
    """Fill the replay's `baselines` and `baseline_unserved`, and warn of what flatters a bill or leaves it unknown."""
    replay.baselines = dict.fromkeys(BASELINE_NAMES)
    replay.baseline_unserved = {}
    rules = {"no_control": RuleBaseline(), "simple_rule": RuleBaseline(storage_follows=True)}
    needs_reserve = False
    try:
        past = Hindsight(case, span)
        foresight = Foresight(past, replay)
        for step in span.steps:
            grid = past.grid(step)
            needs_reserve |= bool(grid.spinning_reserve[0])
            agents = []
            for rule in rules.values():
                agents = past.agents(step, rule.states)
                rule.dispatch_slot(grid, agents)
            foresight.observe(agents)
    except _FAILURES as error:
        replay.warnings.append(f"no baseline can be worked out, since {error}")
        return
    for key, rule in rules.items():
        if rule.failure:
            _leave_unknown(replay, key, rule.failure)
        else:
            _record(replay, key, rule)
    _warn_of_drained_storage(replay)
    if needs_reserve:
        replay.warnings.append("the baselines of no control and the simple rule hold back no spinning reserve")
    if estimated := sorted({name for rule in rules.values() for name in rule.estimated}):
        names = format_list(estimated)
        replay.warnings.append(f"under no control and the simple rule, each slot's cost is an estimate for {names}")
    try:
        _record(replay, "perfect_foresight", foresight.run())
    except _FAILURES as error:
        _leave_unknown(replay, "perfect_foresight", error)


def _warn_of_drained_storage(replay: Replay) -> None:
    """Warn if the replay ends with much less stored energy, which no bill values and which no control keeps."""
    ends = {name: levels[-1] for name, levels in replay.charge.items() if levels[-1] is not None}
    drawn = sum(replay.store_ratings.get(name, {}).get("initial_energy", end) - end for name, end in ends.items())
    if drawn > _NOTABLE_SHARE * sum(map(abs, replay.fixed_load)) * replay.horizon.slot_hours > 0:
        amount = f"{drawn:.3g} {replay.units.energy}".strip()
        replay.warnings.append(f"storage ends with {amount} less than it began with, which flatters the saving")


def _leave_unknown(replay: Replay, key: str, cause: object) -> None:
    replay.warnings.append(f"the baseline {BASELINE_NAMES[key]!r} cannot be worked out, since {cause}")


def _record(replay: Replay, key: str, run: BaselineRun) -> None:
    """Record a baseline's bill, and warn of the energy that it leaves unserved, unmet or in surplus."""
    replay.baselines[key] = run.bill
    replay.baseline_unserved[key] = run.unserved + run.unmet
    counted = "billed at lost_load_price" if run.lost_load_cost else "which flatters its bill"
    for energy, words in (
        (run.unserved, f"of the fixed load unserved, {counted}"),
        (run.unmet, "of the loads' needs unmet, which flatters its bill"),
        (run.surplus, "with nowhere to go"),
    ):
        if energy:
            amount = f"{energy:.5g} {replay.units.energy}".strip()
            replay.warnings.append(f"the baseline {BASELINE_NAMES[key]!r} leaves {amount} {words}")
