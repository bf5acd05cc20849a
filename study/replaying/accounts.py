"""Settling a replay: reading the parties' state stores to find what happened, and what it cost."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from msgspec.structs import replace

from ...agents.agent_file import AgentFile
from ...agents.device import UNCHECKED
from ...agents.executor import BREACH, ReplayExecutor
from ...casefile.defaults import Solver
from ...casefile.grid import GridFile
from ...casefile.party import COORDINATOR
from ...casefile.results.replay import Replay, member_kinds
from ...casefile.results.result import Status
from ...casefile.results.verification import Verification
from ...casefile.settings import Units
from ...live.state_store import AgentEntry, GridEntry
from ...runtime.case import Case
from ...runtime.job import ReplaySpan
from ..device_details import store_ratings

# This is twice the tolerance of ADMM's stopping test, as a share of the largest flow.
_BALANCE_TOLERANCE = 2e-5
_MISSED = "it was not reached in time, and went by its last plan"


class _WarningSummary:
    """The warnings of all windows. Those that differ only in their figures are shown once, and counted."""

    def __init__(self, span: ReplaySpan) -> None:
        self._span = span
        self._first: dict[str, tuple[str, int]] = {}
        self._counts: Counter[str] = Counter()

    def add(self, prefix: str, texts: list[str], step: int) -> None:
        """Count one party's warnings of one window. A warning's pattern is its text up to its first figure."""
        patterns = {prefix + re.sub(r"(slots? )?-?\d[\d.,e+-]*.*", "", text, count=1): text for text in texts}
        for pattern, text in patterns.items():
            self._first.setdefault(pattern, (prefix + text, step))
            self._counts[pattern] += 1

    def sentences(self) -> list[str]:
        """Return the first warning of each pattern, with its window unless it holds for the whole replay."""
        sentences = []
        for pattern, (text, step) in self._first.items():
            count = self._counts[pattern]
            start = str(self._span.origin.shifted(step).start)[:16].replace("T", " ")
            repeats = f", and the like in {count - 1:,} more" if count > 1 else ""
            is_general = count == len(self._span.steps) > 1 and not re.search(r"slot \d", text)
            sentences.append(text if is_general else f"{text} (in the window from {start}{repeats})")
        return sentences


def _executed_slots(file: AgentFile, span: ReplaySpan, solver: Solver) -> Iterator[tuple[int, AgentEntry]]:
    """Yield an LC's entry for each step. If the LC was lost and never came back, first execute what it missed."""
    with closing(span.open_store(file.name)) as state_store:
        executor = ReplayExecutor(file, solver, state_store, span.steps, span.verify)
        executor.join(span.origin, Units())
        executor.catch_up(span.stop)
        yield from state_store.entries(span.steps, AgentEntry)


def settle(case: Case, span: ReplaySpan, solver: Solver) -> Replay:
    """Return the result of a replay: the parties' stored entries, with the energy balance and the cost of each slot."""
    file = GridFile(case.grid_file.read(), case.grid_file.path)
    warnings = _WarningSummary(span)
    steps = span.steps
    status: list[Status] = []
    columns = np.zeros((4, len(steps)))
    with closing(span.open_store(COORDINATOR)) as state_store:
        for step, entry in state_store.entries(steps, GridEntry):
            columns[:, step - span.first] = entry.iterations, entry.fixed_load, entry.shed, entry.price
            status.append(entry.status)
            warnings.add("", entry.warnings, step)
    iterations, fixed_load, shed, price = columns

    power, cost = np.zeros((2, len(case.names), len(steps)))
    details: dict[str, dict[str, list[float | None]]] = {name: {} for name in case.names}
    agent_files = [AgentFile(party) for party in case.agent_files]
    for index, name in enumerate(case.names):
        for step, own in _executed_slots(agent_files[index], span, solver):
            slot = step - span.first
            # Adding 0.0 turns -0.0 into 0.0.
            power[index, slot] = own.power + 0.0
            cost[index, slot] = own.cost + 0.0
            for key, value in own.details.items():
                if key not in details[name]:
                    details[name][key] = [None] * len(steps)
                details[name][key][slot] = value
            # An LC records all that its limit check says as a breach, even that the check could not be made.
            texts = [text.removeprefix(f"{BREACH}: ") if UNCHECKED in text else text for text in own.warnings]
            if not own.planned:
                texts.append(_MISSED)
                if status[slot] in ("optimal", "feasible"):
                    status[slot] = "degraded"
            warnings.add(f"{name}: ", texts, step)

    shortfall = fixed_load - shed - power.sum(axis=0)
    shortfall[np.abs(shortfall) <= _BALANCE_TOLERANCE * max(np.abs(fixed_load).max(), np.abs(power).max())] = 0
    unserved = shed + shortfall.clip(0)
    surplus = (-shortfall).clip(0) + 0.0
    unserved_cost = unserved * span.origin.slot_hours * (file.lost_load_price or 0.0)
    unserved_words = "of the fixed load went unserved" + ("" if file.lost_load_price else ", which is in no cost")
    totals = []
    for values, words in ((unserved, unserved_words), (surplus, "had nowhere to go")):
        if values.any():
            energy = f"{values.sum() * span.origin.slot_hours:.5g} {file.units.energy}".strip()
            totals.append(f"{energy} {words}, in {np.count_nonzero(values):,} slots")
    sentences = warnings.sentences()
    tables = {party.name: party.read() for party in case.agent_files}
    verification = Verification(
        breaches=[text.replace(f"{BREACH}: ", "", 1) for text in sentences if BREACH in text],
        unchecked=[text for text in sentences if UNCHECKED in text],
    )
    return Replay(
        horizon=replace(span.origin.shifted(span.first), slots=len(steps)),
        window_slots=span.origin.slots,
        units=file.units,
        net_cost=float(cost.sum() + unserved_cost.sum()),
        iterations=int(iterations.sum()),
        statuses=dict(Counter(status)),
        warnings=totals + sentences,
        kinds={agent_file.name: agent_file.kind for agent_file in agent_files},
        member_kinds=member_kinds(tables),
        store_ratings=store_ratings(tables),
        power=dict(zip(case.names, power.tolist(), strict=True)),
        cost=dict(zip(case.names, cost.tolist(), strict=True)),
        details=details,
        fixed_load=fixed_load.tolist(),
        unserved=unserved.tolist(),
        surplus=surplus.tolist(),
        unserved_cost=unserved_cost.tolist(),
        price=price.tolist(),
        status=status,
        slot_iterations=iterations.astype(int).tolist(),
        verification=verification if span.verify else None,
    )
