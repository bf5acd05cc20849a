"""What the span of a replay would have cost under other kinds of control."""

from ...casefile.errors import CaseError, RunError
from ...casefile.results.replay import BASELINE_NAMES, Replay
from ...runtime.case import Case
from ...runtime.job import ReplaySpan
from .foresight import Foresight
from .hindsight import BaselineRun, BaselineUnavailable, Hindsight
from .rules import Rule

_FAILURES = (BaselineUnavailable, CaseError, RunError)
# Of the fixed load's energy.
_NOTABLE_SHARE = 0.02


def compare(case: Case, span: ReplaySpan, replay: Replay) -> None:
    """Fill `baselines` and `baseline_unserved`. What flatters a bill, or leaves it unknown, goes into `warnings`."""
    replay.baselines, replay.baseline_unserved = dict.fromkeys(BASELINE_NAMES), {}
    rules, needs_reserve = {"no_control": Rule(), "simple_rule": Rule(stores_follow=True)}, False
    try:
        past = Hindsight(case, span)
        foresight = Foresight(past, replay)
        for slot, step in enumerate(span.steps):
            grid, parts = past.grid(step), []
            needs_reserve |= bool(grid.spinning_reserve[0])
            for rule in rules.values():
                rule.dispatch_slot(grid, parts := past.parts(step, rule.states))
            foresight.observe(slot, parts)
    except _FAILURES as error:
        replay.warnings.append(f"no baseline can be worked out, since {error}")
        return
    for key, rule in rules.items():
        if rule.flaw:
            _leave_unknown(replay, key, rule.flaw)
        else:
            _enter(replay, key, rule, rule.unmet)
    _warn_of_drained_stores(replay)
    if needs_reserve:
        replay.warnings.append("the baselines of no control and the simple rule hold back no spinning reserve")
    try:
        _enter(replay, "perfect_foresight", foresight.course(), 0.0)
    except _FAILURES as error:
        _leave_unknown(replay, "perfect_foresight", error)


def _warn_of_drained_stores(replay: Replay) -> None:
    """No bill values what is left in a store, and with no control all of it is."""
    ends = {name: levels[-1] for name, levels in replay.charge.items() if levels[-1] is not None}
    drawn = sum(replay.store_ratings.get(name, {}).get("initial_energy", end) - end for name, end in ends.items())
    if drawn > _NOTABLE_SHARE * sum(map(abs, replay.fixed_load)) * replay.horizon.slot_hours > 0:
        amount = f"{drawn:.3g} {replay.units.energy}".strip()
        replay.warnings.append(f"the stores end with {amount} less than they began with, which flatters the saving")


def _leave_unknown(replay: Replay, key: str, cause: object) -> None:
    replay.warnings.append(f"the baseline {BASELINE_NAMES[key]!r} cannot be worked out, since {cause}")


def _enter(replay: Replay, key: str, course: BaselineRun, unmet: float) -> None:
    replay.baselines[key], replay.baseline_unserved[key] = course.bill, course.unserved + unmet
    counted = "billed at lost_load_price" if course.lost_load_cost else "which flatters its bill"
    for energy, words in (
        (course.unserved, f"of the fixed load unserved, {counted}"),
        (unmet, "of the loads' needs unmet, which flatters its bill"),
        (course.surplus, "with nowhere to go"),
    ):
        if energy:
            amount = f"{energy:.5g} {replay.units.energy}".strip()
            replay.warnings.append(f"the baseline {BASELINE_NAMES[key]!r} leaves {amount} {words}")
