"""From the parties' ledgers to what happened, and what it cost."""

import re
from collections import Counter
from contextlib import closing

import numpy as np
from msgspec.structs import replace

from ...agents.agent_file import AgentFile
from ...agents.carrier import BREACH
from ...agents.device import UNCHECKED
from ...agents.executor import ReplayExecutor
from ...casefile.defaults import Solver
from ...casefile.grid import GridFile
from ...casefile.party import COORDINATOR
from ...casefile.results.replay import Replay, member_kinds
from ...casefile.results.result import Status
from ...casefile.results.verification import Verification
from ...live.state_store import AgentEntry, GridEntry
from ...runtime.case import Case
from ...runtime.job import ReplaySpan
from ..device_details import store_ratings

# Twice the stopping test's own, as a share of the largest flow.
_BALANCE_TOLERANCE = 2e-5
_MISSED = "it was not reached in time, and went by its last plan"


class _Warnings:
    """Those that differ only in their figures are shown once, and counted."""

    def __init__(self, span: ReplaySpan) -> None:
        self._span = span
        self._first: dict[str, tuple[str, int]] = {}
        self._counts: Counter[str] = Counter()

    def add(self, owner: str, texts: list[str], step: int) -> None:
        shapes = {owner + re.sub(r"(slots? )?-?\d[\d.,e+-]*.*", "", text, count=1): text for text in texts}
        for shape, text in shapes.items():
            self._first.setdefault(shape, (owner + text, step))
            self._counts[shape] += 1

    def sentences(self) -> list[str]:
        found = []
        for shape, (text, step) in self._first.items():
            count, start = self._counts[shape], str(self._span.origin.shifted(step).start)[:16].replace("T", " ")
            where = f"in the window from {start}" + (f", and the like in {count - 1:,} more" if count > 1 else "")
            found.append(
                text if count == len(self._span.steps) > 1 and not re.search(r"slot \d", text) else f"{text} ({where})"
            )
        return found


def settle(case: Case, span: ReplaySpan, solver: Solver) -> Replay:
    file, warnings, steps = GridFile(case.grid_file.read(), case.grid_file.path), _Warnings(span), span.steps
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
    for place, agent_file in enumerate(agent_files):
        name = agent_file.name
        with closing(span.open_store(name)) as state_store:
            # An LC that never came back went on alone.
            executor = ReplayExecutor(agent_file, solver, state_store, steps, span.verify)
            executor.join(span.origin, file.units)
            executor.catch_up(span.stop)
            for step, own in state_store.entries(steps, AgentEntry):
                slot = step - span.first
                power[place, slot], cost[place, slot] = own.power + 0.0, own.cost + 0.0
                for key, value in own.details.items():
                    if key not in details[name]:
                        details[name][key] = [None] * len(steps)
                    details[name][key][slot] = value
                # An LC records all that its limit check says as a breach, even that the check could not be made.
                texts = [text.removeprefix(f"{BREACH}: ") if UNCHECKED in text else text for text in own.warnings]
                warnings.add(f"{name}: ", texts + [_MISSED] * (not own.planned), step)
                if not own.planned and status[slot] in ("optimal", "feasible"):
                    status[slot] = "degraded"

    missing = fixed_load - shed - power.sum(axis=0)
    missing[np.abs(missing) <= _BALANCE_TOLERANCE * max(np.abs(fixed_load).max(), np.abs(power).max())] = 0
    unserved, surplus, hours = shed + missing.clip(0), (-missing).clip(0) + 0.0, span.origin.slot_hours
    unserved_cost = unserved * hours * (file.lost_load_price or 0.0)
    totals = [
        f"{values.sum() * hours:.5g} {file.units.energy}".strip() + f" {words}, in {np.count_nonzero(values):,} slots"
        for values, words in (
            (unserved, "of the fixed load went unserved" + ("" if file.lost_load_price else ", which is in no cost")),
            (surplus, "had nowhere to go"),
        )
        if values.any()
    ]
    sentences = warnings.sentences()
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
        member_kinds=member_kinds(tables := {party.name: party.read() for party in case.agent_files}),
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
