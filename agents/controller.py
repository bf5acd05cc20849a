"""The local controller as a state machine: messages and the time go in, messages come out."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ..casefile.arrays import Array
from ..casefile.defaults import DEFAULT_SOLVER, DEFAULT_WAIT, Solver
from ..casefile.errors import CaseError, RunError, listing, printable
from ..casefile.horizon import Horizon
from ..casefile.results.result import AgentSchedule, Status
from ..protocol.codec import MalformedMessage, VersionMismatch, decode_for_agent, encode, pack, unpack
from ..protocol.messages import (
    EXTENDED_NUMBERS,
    VERSION,
    Ack,
    Decline,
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
from .agent_file import Agent, AgentFile
from .device import ProxParameters
from .final_schedule import choices_in, own_schedule
from .heartbeat import Heartbeat
from .private_draws import private_draw
from .prox.device_prox import DeviceProx
from .watchdog import Activity

if TYPE_CHECKING:
    from ..protocol.masked.keyring import Keyring
    from .masked.link import MaskedLink

# How long it stays after the final schedule, in case its acknowledgement was lost.
_LINGER = 2.0


class AgentRefused(CaseError):
    """The coordinator will not have this agent."""


class CoordinatorUnreachable(RunError):
    pass


class LocalController:
    """Serves one or more LCs over one link. An answer depends only on its request, so nothing needs recovering."""

    is_rolling = False

    def __init__(
        self,
        files: Sequence[AgentFile],
        now: float,
        *,
        solver: Solver = DEFAULT_SOLVER,
        wait: float = DEFAULT_WAIT,
        on_schedule: Callable[[AgentSchedule], None] = lambda schedule: None,
        activity: Activity | None = None,
        keyring_of: "Callable[[str], Keyring] | None" = None,
        nonce: bytes | None = None,
        secret: bytes | None = None,
    ) -> None:
        """`nonce` must differ from that of every other process that has had these keys.

        `secret` is never sent, and decides the offsets of its scores. Both are random, unless a simulation gives them.
        """
        self._secret = secret or os.urandom(32)
        self._keyring_of, self._nonce = keyring_of, nonce or os.urandom(16)
        self._masked: MaskedLink | None = None
        self.names = [file.name for file in files]
        self._names = set(self.names)
        self.wake_at = now
        self.finished = False
        self.status: Status | None = None
        self.dropped_messages = 0
        self._files, self._wait, self._on_schedule = files, wait, on_schedule
        self._solver: Solver = solver
        self._activity = activity or Activity()
        self._horizon: Horizon | None = None
        self._served: dict[str, tuple[Agent, DeviceProx]] = {}
        self._answers: dict[str, tuple[Turn, Plan]] = {}
        self._undelivered = set(self.names)
        self._declined: list[str] = []
        self._calling = Heartbeat(wait)

    def tick(self, now: float) -> bytes | None:
        if not self._undelivered:
            self.finished = True
            return None
        if now >= self._calling.unanswered_since + self._wait:
            raise CoordinatorUnreachable(
                f"{listing(self.names)}: no word from the coordinator for {self._wait:g} s; giving up"
            )
        self.wake_at = min(now + self._calling.called(now), self._calling.unanswered_since + self._wait)
        return self._hello()

    def receive(self, data: bytes, now: float) -> bytes | None:
        try:
            message = decode_for_agent(data)
            reply = pause = None
            if type(message) is Turn:
                reply = self._take_turn(message, now)
            elif isinstance(message, Welcome):
                self._calling.welcomed(now)
                reply, pause = self._be_welcomed(message)
            elif isinstance(message, Ping):
                reply = encode(Ack(message.number))
            elif isinstance(message, Final):
                if self._horizon is None:
                    raise MalformedMessage
                reply = self._accept(self._masked.opened(message, self._horizon) if self._masked else message)
            elif isinstance(message, Refusal):
                self._be_refused(message.reason)
            elif not self._undelivered:
                self.finished = True
        except MalformedMessage:
            self.dropped_messages += 1
            return None
        except VersionMismatch as other:
            self._be_refused(f"it speaks protocol version {other.version}, and this agent version {VERSION}")
            return None
        finally:
            self._activity.name = None
        self._calling.heard()
        self.wake_at = now + ((pause or self._calling.quiet) if self._undelivered else _LINGER)
        return reply

    def _hello(self) -> bytes:
        return encode(Hello(VERSION, self.names, self._horizon, self.is_rolling, self._nonce if self._masked else None))

    def _be_refused(self, reason: str) -> None:
        if self._undelivered:
            raise AgentRefused(f"{listing(self.names)}: refused by the coordinator: {printable(reason[:500])}")
        self.finished = True

    def _be_welcomed(self, welcome: Welcome) -> tuple[bytes | None, float]:
        if welcome.masked != (self._masked is not None):
            self._turn_to_masks(welcome.masked)
            self._horizon = None
        elif not welcome.masked and any(file.spec.require_masking for file in self._files):
            raise AgentRefused(
                f"{listing(self.names)}: require_masking is set, and the coordinator's run is not masked"
            )
        if welcome.horizon != self._horizon:
            if not welcome.horizon.is_valid():
                raise MalformedMessage
            for file in self._files:
                self._activity.begin(file.name)
                self._load(file, welcome.horizon)
            self._horizon = welcome.horizon
            self._answers.clear()
            return self._hello(), self._calling.pause
        if not welcome.ready:
            return None, self._calling.pause
        self._calling.passed_over()
        return None, self._calling.quiet

    def _turn_to_masks(self, is_masked: bool) -> None:
        if not is_masked:
            raise AgentRefused(
                f"{listing(self.names)}: the run was masked, and the coordinator now asks for plans in the clear"
            )
        if self._keyring_of is None:
            raise AgentRefused(f"{listing(self.names)}: the run is masked, which needs --keys")
        # Imported late, as its cryptography adds to every process.
        from .masked.link import MaskedLink

        self._masked = MaskedLink(self._files, self._keyring_of, self._nonce)

    def _take_masked_turn(self, turn: Turn, masked: "MaskedLink") -> bytes | None:
        from ..protocol.masked.masks import ExposureRisk

        if self._horizon is None:
            raise MalformedMessage
        try:
            answer = masked.answer(turn, self._horizon, self._served, self._activity)
        except ExposureRisk as exposure:
            return self._hold_back(f"{self._activity.name}: {exposure}")
        self._answers[turn.names[0]] = turn, answer
        return encode(answer)

    def _hold_back(self, reason: str) -> None:
        raise AgentRefused(reason)

    def _load(self, file: AgentFile, horizon: Horizon) -> None:
        agent = file.load(horizon)
        self._served[file.name] = agent, agent.prox_operator(self._solver)

    def close(self) -> None:
        """Let go of its files."""

    def _rows(self, names: list[str], data: bytes) -> tuple[list[Array], RowLayout, Horizon]:
        horizon = self._horizon
        if horizon is None or not self._names.issuperset(names):
            raise MalformedMessage
        layout = RowLayout.on_the_wire(horizon.slots, data, len(names))
        values = unpack(data, layout.width * len(names))
        return [values] if len(names) == 1 else list(values.reshape(len(names), -1)), layout, horizon

    def _take_turn(self, turn: Turn, now: float) -> bytes | None:
        names = turn.names
        before = self._answers.get(names[0])
        if before and before[0].number == turn.number and before[0].targets == turn.targets:
            return encode(replace(before[1], sent=turn.sent))
        if names[0] == self.names[0]:
            self._calling.had_turn(now)
        if self._masked:
            return self._take_masked_turn(turn, self._masked)
        rows, layout, horizon = self._rows(names, turn.targets)
        if not len(names) == len(turn.rho) == len(turn.reserve_rho):
            raise MalformedMessage
        choosing, is_extended = turn.choosing, turn.number >= EXTENDED_NUMBERS
        if choosing and not len(names) == len(choosing.choices) == len(choosing.nudges):
            raise MalformedMessage
        plans, costs, ties, choices, scores, left_over = [], [], [], [], [], None
        for index, name in enumerate(names):
            self._activity.begin(name)
            agent, operator = self._served[name]
            target = rows[index] if left_over is None else rows[index] + left_over
            terms = ProxParameters(turn.rho[index], turn.reserve_rho[index], turn.tie_break or 0.0)
            if choosing:
                terms = terms._replace(
                    mode=choosing.mode, choices=choosing.choices[index], nudge=choosing.nudges[index]
                )
            row = operator.prox(layout.split(target), terms)
            plan = layout.join(row)
            cost = operator.cost(row.power) * horizon.slot_hours if agent.shares_cost or choosing else 0.0
            ties.append(agent.device.ties(terms.rho))
            plans.append(pack(plan))
            costs.append(cost if agent.shares_cost else None)
            choices.append(operator.latest_choices)
            if choosing:
                scores.append(cost - self._score_offset(agent, turn))
            if turn.chained:
                left_over = target - plan
        answer = Plan(turn.number, turn.sent, b"".join(plans), costs)
        if is_extended:
            answer = replace(
                answer, ties=most_ties(ties), choices=choices if any(choices) else [], scores=scores or None
            )
        elif any(choices):
            raise AgentRefused(f"{listing(names)}: the coordinator is of a release that cannot make on/off decisions")
        self._answers[names[0]] = turn, answer
        return encode(answer)

    def _score_offset(self, agent: Agent, turn: Turn) -> float:
        """Return the constant by which an LC's scores differ from its costs. It is new in each process and window."""
        if agent.shares_cost:
            return 0.0
        return 1e3 * (private_draw(self._secret, agent.name, turn.window) - 0.5) * agent.device.size

    def _accept(self, final: Final) -> bytes | None:
        plans, layout, horizon = self._rows(final.names, final.plans)
        targets = unpack(final.targets, len(final.plans) // 8).reshape(len(plans), -1)
        prices = unpack(final.prices, layout.width)
        for name, plan, target, choices in zip(final.names, plans, targets, choices_in(final), strict=True):
            if name not in self._undelivered:
                continue
            self._activity.begin(name)
            schedule, is_the_plan = own_schedule(
                *self._served[name], final, horizon, layout, plan, target, prices, choices
            )
            self._on_schedule(schedule)
            self._undelivered.remove(name)
            if not is_the_plan:
                self._declined.append(name)
        self.status = "degraded" if self._declined else final.status
        if declined := [name for name in self._declined if name in final.names]:
            # A coordinator that knows no Decline must not take it for a confirmation either.
            return encode(Decline(final.number, declined)) if final.number >= EXTENDED_NUMBERS else None
        return encode(Ack(final.number))
