"""The local controller as a state machine: messages and the time go in, messages come out."""

from collections.abc import Callable, Sequence
from math import inf

from msgspec.structs import replace

from ..casefile.choices import DEFAULT_SOLVER, DEFAULT_WAIT, Solver
from ..casefile.errors import CaseError, RunError, listing
from ..casefile.horizon import Horizon
from ..casefile.result import AgentSchedule, Status
from ..casefile.source import Array
from ..protocol.codec import Malformed, OtherVersion, decode_for_agent, encode, pack, unpack
from ..protocol.messages import (
    EXTENDED_NUMBERS,
    VERSION,
    Ack,
    Final,
    Hello,
    Ping,
    Plan,
    Refusal,
    Turn,
    Welcome,
    most_ties,
)
from ..protocol.rows import RowLayout
from .catalog import Agent, AgentFile
from .conclusion import conclude
from .device import Outcome, Terms
from .steps.fallback import FallbackStepper
from .watchdog import Activity

_FIRST_RETRY, _LONGEST_RETRY = 0.1, 0.5
_FIRST_QUIET, _LONGEST_QUIET = 0.5, 4.0
# How long it stays after the final schedule, in case its acknowledgement was lost.
_LINGER = 2.0


class Refused(CaseError):
    """The coordinator will not have this agent."""


class CoordinatorAway(RunError):
    pass


class LocalController:
    """Serves one or more LCs over one link. An answer depends only on its request, so nothing needs recovering."""

    def __init__(
        self,
        files: Sequence[AgentFile],
        now: float,
        *,
        solver: Solver = DEFAULT_SOLVER,
        wait: float = DEFAULT_WAIT,
        on_schedule: Callable[[AgentSchedule], None] = lambda schedule: None,
        activity: Activity | None = None,
    ) -> None:
        self.names = [file.name for file in files]
        self.wake_at = now
        self.finished = False
        self.status: Status | None = None
        self.dropped_messages = 0
        self._files, self._wait, self._on_schedule = files, wait, on_schedule
        self._solver: Solver = solver
        self._activity = activity or Activity()
        self._horizon: Horizon | None = None
        self._served: dict[str, tuple[Agent, FallbackStepper]] = {}
        self._answers: dict[str, tuple[Turn, Plan]] = {}
        self._undelivered = set(self.names)
        self._unanswered_since = inf
        self._retry, self._quiet = _FIRST_RETRY, _FIRST_QUIET

    def tick(self, now: float) -> bytes | None:
        if not self._undelivered:
            self.finished = True
            return None
        self._unanswered_since = min(self._unanswered_since, now)
        if now - self._unanswered_since >= self._wait:
            raise CoordinatorAway(
                f"{listing(self.names)}: no word from the coordinator for {self._wait:g} s; giving up"
            )
        self.wake_at = now + self._retry
        self._retry = min(1.3 * self._retry, _LONGEST_RETRY)
        return self._hello()

    def receive(self, data: bytes, now: float) -> bytes | None:
        try:
            message = decode_for_agent(data)
            pause = self._quiet
            reply = None
            if type(message) is Turn:
                reply = self._take_turn(message)
            elif isinstance(message, Welcome):
                reply, pause = self._be_welcomed(message)
            elif isinstance(message, Ping):
                reply = encode(Ack(message.number))
            elif isinstance(message, Final):
                reply = self._accept(message)
            elif isinstance(message, Refusal):
                self._be_refused(message.reason)
            elif not self._undelivered:
                self.finished = True
        except Malformed:
            self.dropped_messages += 1
            return None
        except OtherVersion as other:
            self._be_refused(f"it speaks protocol version {other.version}, and this agent version {VERSION}")
            return None
        self._unanswered_since, self._retry = inf, _FIRST_RETRY
        self.wake_at = now + (pause if self._undelivered else _LINGER)
        return reply

    def _hello(self) -> bytes:
        return encode(Hello(VERSION, self.names, self._horizon))

    def _be_refused(self, reason: str) -> None:
        if self._undelivered:
            printable = "".join(letter if letter.isprintable() else "?" for letter in reason[:500])
            raise Refused(f"{listing(self.names)}: refused by the coordinator: {printable}")
        self.finished = True

    def _be_welcomed(self, welcome: Welcome) -> tuple[bytes | None, float]:
        if welcome.horizon != self._horizon:
            if not welcome.horizon.is_valid():
                raise Malformed
            agents = [file.load(welcome.horizon) for file in self._files]
            self._served = {agent.name: (agent, agent.stepper(self._solver)) for agent in agents}
            self._horizon = welcome.horizon
            self._answers.clear()
            return self._hello(), _FIRST_RETRY
        if not welcome.ready:
            return None, _FIRST_RETRY
        # In a large grid the turns are far apart, so ask less and less often.
        self._quiet = min(1.5 * self._quiet, _LONGEST_QUIET)
        return None, self._quiet

    def _rows(self, names: list[str], data: bytes) -> tuple[list[Array], RowLayout, Horizon]:
        horizon = self._horizon
        if horizon is None or not all(map(self._served.__contains__, names)):
            raise Malformed
        layout = RowLayout.on_the_wire(horizon.slots, data, len(names))
        values = unpack(data, layout.width * len(names))
        return [values] if len(names) == 1 else list(values.reshape(len(names), -1)), layout, horizon

    def _take_turn(self, turn: Turn) -> bytes:
        names = turn.names
        before = self._answers.get(names[0])
        if before and before[0].number == turn.number and before[0].targets == turn.targets:
            return encode(replace(before[1], sent=turn.sent))
        rows, layout, horizon = self._rows(names, turn.targets)
        if not len(names) == len(turn.rho) == len(turn.reserve_rho):
            raise Malformed
        plans: list[bytes] = []
        costs: list[float | None] = []
        ties, left_over = [], None
        for index, name in enumerate(names):
            agent, stepper = self._served[name]
            target = rows[index] if left_over is None else rows[index] + left_over
            terms = Terms(turn.rho[index], turn.reserve_rho[index], turn.tie_break or 0.0)
            row = stepper.step(layout.split(target), terms)
            plan = layout.join(row)
            ties.append(agent.device.ties(terms.rho))
            plans.append(pack(plan))
            costs.append(stepper.cost(row.power) * horizon.slot_hours if agent.shares_cost else None)
            if turn.chained:
                left_over = target - plan
        answer = Plan(
            turn.number, turn.sent, b"".join(plans), costs, most_ties(ties) if turn.number >= EXTENDED_NUMBERS else None
        )
        self._answers[names[0]] = turn, answer
        return encode(answer)

    def _accept(self, final: Final) -> bytes:
        plans, layout, horizon = self._rows(final.names, final.plans)
        targets = unpack(final.targets, len(final.plans) // 8).reshape(len(plans), -1)
        prices = unpack(final.prices, layout.width)
        for name, plan, target in zip(final.names, plans, targets, strict=True):
            if name not in self._undelivered:
                continue
            agent, stepper = self._served[name]
            repeated = stepper.settle(layout.split(target), final.rho).power
            outcome = Outcome(layout.power(plan), layout.reserve(plan), stepper.details(repeated))
            missing = layout.split(target - plan) if final.status == "infeasible" else None
            details, warnings = conclude(agent, outcome, missing)
            schedule = AgentSchedule(
                name=name,
                kind=agent.device.kind,
                status=final.status,
                run_id=final.run_id,
                horizon=horizon,
                power=outcome.power.tolist(),
                reserve=outcome.reserve.tolist(),
                price=layout.power(prices).tolist(),
                reserve_price=layout.reserve(prices).tolist(),
                cost=stepper.cost(repeated) * horizon.slot_hours,
                details=details,
                warnings=warnings,
            )
            self._on_schedule(schedule)
            self._undelivered.remove(name)
        self.status = final.status
        return encode(Ack(final.number))
