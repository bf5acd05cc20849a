"""The local controller (LC) as a state machine: messages and the time go in, and messages come out.

The controller does no I/O and reads no clock. Its caller (`service.py` on sockets, or the simulator) gives each
message to `receive`, calls `tick` when `wake_at` has come, and sends what those two return.

An LC sends Hello until a Welcome tells it the horizon, and then loads its device. It answers each Turn with a Plan,
which is the result of its proximal step, until a Final brings its schedule. `TRANSITIONS` is the whole of this
protocol. An answer in the clear depends only on its request, so a restarted LC has nothing to recover.
"""

import os
from collections.abc import Callable, Sequence
from enum import Enum, IntEnum, auto
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ..casefile.defaults import DEFAULT_SOLVER, DEFAULT_WAIT, Solver
from ..casefile.errors import CaseError, RunError, format_list, printable
from ..casefile.horizon import Horizon
from ..casefile.results.result import AgentSchedule, Status
from ..protocol import messages
from ..protocol.codec import MalformedMessage, VersionMismatch, decode_for_agent, encode, pack
from ..protocol.messages import EXTENDED_NUMBERS, VERSION, Final, Goodbye, Hello, Ping, Plan, Refusal, Turn, Welcome
from ..protocol.rows import RowLayout
from .agent_file import Agent, AgentFile
from .device import ProxParameters
from .final_schedule import ReceivedPlan, own_schedule, received_plans
from .heartbeat import Heartbeat
from .private_draws import private_draw
from .prox.device_prox import DeviceProx
from .screening_turn import screen
from .watchdog import Activity

if TYPE_CHECKING:
    from ..protocol.masked.keyring import Keyring
    from .masked.link import MaskedLink

# How long an LC stays after its final schedule, in case its acknowledgement was lost.
_LINGER_SECONDS = 2.0


class LcState(IntEnum):
    """The stages of an LC's part in a run. They are integers, which are quick to look up at every turn."""

    JOINING = auto()
    """No horizon is known yet, so no device is loaded."""
    SERVING = auto()
    """The devices are loaded and take turns. Rolling dispatch never leaves this state."""
    LINGERING = auto()
    """Every LC of the link has its schedule. Repeated requests are still answered."""
    FINISHED = auto()


class LcEvent(Enum):
    """The events that are not messages."""

    TIMER = auto()
    ALL_DELIVERED = auto()


TRANSITIONS: dict[LcState, dict[object, tuple[str | None, LcState | None]]] = {
    LcState.JOINING: {
        LcEvent.TIMER: ("_send_hello", None),
        Welcome: ("_on_welcome", LcState.SERVING),
        Ping: ("_on_ping", None),
        Refusal: ("_on_refusal", None),
        Goodbye: (None, None),
    },
    LcState.SERVING: {
        LcEvent.TIMER: ("_send_hello", None),
        Welcome: ("_on_welcome", None),
        Turn: ("_on_turn", None),
        Final: ("_on_final", None),
        LcEvent.ALL_DELIVERED: (None, LcState.LINGERING),
        Ping: ("_on_ping", None),
        Refusal: ("_on_refusal", None),
        Goodbye: (None, None),
    },
    LcState.LINGERING: {
        LcEvent.TIMER: (None, LcState.FINISHED),
        Welcome: ("_on_welcome", None),
        Turn: ("_on_turn", None),
        Final: ("_on_final", None),
        Ping: ("_on_ping", None),
        Refusal: (None, LcState.FINISHED),
        Goodbye: (None, LcState.FINISHED),
    },
    LcState.FINISHED: {LcEvent.TIMER: (None, None)},
}
"""For each state and event: the method that handles the event, and the next state. None means no action or no change.

A message that a state does not list is dropped as malformed. If a handler raises, the state does not change.
"""


class AgentRefused(CaseError):
    """The coordinator and the LC cannot work together, because one refuses the other's terms."""


class CoordinatorUnreachable(RunError):
    """The coordinator has been silent for longer than the LC will wait."""


class LocalController:
    """The protocol of one or more LCs that share one link to the coordinator, for a single plan."""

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
        """Prepare to join. `wait` is the seconds of silence after which the controller gives up.

        `nonce` must differ from that of every other process that has had these keys. `secret` is never sent, and
        decides the offsets of the LCs' scores. Both are random, unless a simulation gives them.
        """
        self.names = [file.name for file in files]
        self.state = LcState.JOINING
        self.status: Status | None = None
        self.dropped_messages = 0
        self.heartbeat = Heartbeat(wait)
        self._files = files
        self._solver: Solver = solver
        self._wait = wait
        self._on_schedule = on_schedule
        self._activity = activity or Activity()
        self._keyring_of = keyring_of
        self._nonce = nonce or os.urandom(16)
        self._secret = secret or os.urandom(32)
        self._timer_at = now
        self._name_set = set(self.names)
        self._masked: MaskedLink | None = None
        self._welcome: Welcome | None = None
        """The Welcome for which the devices were loaded."""
        self._horizon: Horizon
        self._loaded: dict[str, tuple[Agent, DeviceProx]] = {}
        self._last_answers: dict[str, tuple[Turn, Plan]] = {}
        self._undelivered = set(self.names)
        self._declined: list[str] = []

    @property
    def wake_at(self) -> float:
        """The time at which `tick` is next due."""
        return self._timer_at

    @property
    def finished(self) -> bool:
        """Whether the run is over for these LCs."""
        return self.state is LcState.FINISHED

    def tick(self, now: float) -> bytes | None:
        """Handle the timer, and return the message to send, if any."""
        return self._dispatch(LcEvent.TIMER, None, now)

    def receive(self, data: bytes, now: float) -> bytes | None:
        """Handle a message from the coordinator, and return the reply, if any. A malformed one is only counted."""
        try:
            try:
                message = decode_for_agent(data)
            except VersionMismatch as other:
                message = Refusal(f"it speaks protocol version {other.version}, and this agent version {VERSION}")
            reply = self._dispatch(type(message), message, now)
        except MalformedMessage:
            self.dropped_messages += 1
            return None
        finally:
            self._activity.name = None
        self.heartbeat.record_message()
        if not self._undelivered:
            self._timer_at = now + _LINGER_SECONDS
        elif type(message) is Welcome and (reply or not message.ready):
            # The handshake is not complete.
            self._timer_at = now + self.heartbeat.reply_time
        else:
            self._timer_at = now + self.heartbeat.interval
        return reply

    def close(self) -> None:
        """Close whatever the controller has opened."""

    def _dispatch(self, event: object, message: object, now: float) -> bytes | None:
        """Make the transition that `TRANSITIONS` gives for an event, and return its handler's reply."""
        transition = TRANSITIONS[self.state].get(event)
        if transition is None:
            raise MalformedMessage
        handler, next_state = transition
        reply = getattr(self, handler)(message, now) if handler else None
        if next_state is not None:
            self.state = next_state
        return reply

    def _refusal(self, cause: str) -> AgentRefused:
        return AgentRefused(f"{format_list(self.names)}: {cause}")

    def _hello(self) -> Hello:
        horizon = self._horizon if self._welcome else None
        return Hello(VERSION, self.names, horizon, nonce=self._nonce if self._masked else None)

    def _send_hello(self, _: None, now: float) -> bytes:
        if now >= self.heartbeat.unanswered_since + self._wait:
            raise CoordinatorUnreachable(
                f"{format_list(self.names)}: no word from the coordinator for {self._wait:g} s; giving up"
            )
        retry_at = now + self.heartbeat.record_hello(now)
        self._timer_at = min(retry_at, self.heartbeat.unanswered_since + self._wait)
        return encode(self._hello())

    def _on_ping(self, ping: Ping, now: float) -> bytes:
        return encode(messages.Ack(ping.number))

    def _on_refusal(self, refusal: Refusal, now: float) -> None:
        raise self._refusal(f"refused by the coordinator: {printable(refusal.reason[:500])}")

    def _on_welcome(self, welcome: Welcome, now: float) -> bytes | None:
        """Load the devices if the horizon or the masking is new, and then confirm that with a Hello."""
        self.heartbeat.record_welcome(now)
        earlier = self._welcome
        is_new = earlier is None or welcome.horizon != earlier.horizon or welcome.masked != earlier.masked
        if is_new and not welcome.horizon.is_valid():
            raise MalformedMessage
        self._agree_on_masking(welcome.masked)
        if is_new:
            for file in self._files:
                self._activity.begin(file.name)
                self._load(file, welcome)
            self._welcome = welcome
            self._horizon = welcome.horizon
            self._last_answers.clear()
            return encode(self._hello())
        if welcome.ready:
            self.heartbeat.lengthen_interval()
        return None

    def _agree_on_masking(self, is_masked: bool) -> None:
        """Start masking if the run is masked. Refuse a run in the clear if that would expose an LC."""
        if is_masked and not self._masked:
            if self._keyring_of is None:
                raise self._refusal("the run is masked, which needs --keys")
            # Imported late, as its cryptography adds to every process.
            from .masked.link import MaskedLink

            self._masked = MaskedLink(self._files, self._keyring_of, self._nonce)
        elif not is_masked and self._masked:
            raise self._refusal("the run was masked, and the coordinator now asks for plans in the clear")
        elif not is_masked and any(file.spec.require_masking for file in self._files):
            raise self._refusal("require_masking is set, and the coordinator's run is not masked")

    def _load(self, file: AgentFile, welcome: Welcome) -> None:
        agent = file.load(welcome.horizon)
        self._loaded[file.name] = agent, agent.prox_operator(self._solver)

    def _on_turn(self, turn: Turn, now: float) -> bytes | None:
        """Answer a Turn. One that is sent again gets the stored answer."""
        first_name = turn.names[0]
        if first_name in self._last_answers:
            last_turn, answer = self._last_answers[first_name]
            if last_turn.number == turn.number and last_turn.targets == turn.targets:
                return encode(replace(answer, sent=turn.sent))
        if first_name == self.names[0]:
            self.heartbeat.record_turn(now)
        if self._masked:
            from ..protocol.masked.masks import ExposureRisk

            try:
                answer = self._masked.answer(turn, self._horizon, self._loaded, self._activity)
            except ExposureRisk as risk:
                return self._withhold_answer(turn, f"{self._activity.name}: {risk}")
        else:
            answer = self._proximal_steps(turn)
        if turn.number >= messages.REVISION_NUMBERS:
            answer = replace(answer, revision=messages.REVISION)
        self._last_answers[first_name] = turn, answer
        return encode(answer)

    def _withhold_answer(self, turn: Turn, reason: str) -> bytes:
        """Handle a masked turn whose answer would expose an LC's plan."""
        raise AgentRefused(reason)

    def _proximal_steps(self, turn: Turn) -> Plan:
        """Take the proximal step of each LC that a turn in the clear names, in order."""
        names = turn.names
        commitment = turn.choosing
        if not (self._name_set.issuperset(names) and len(names) == len(turn.rho) == len(turn.reserve_rho)):
            raise MalformedMessage
        if commitment and not len(names) == len(commitment.choices) == len(commitment.nudges):
            raise MalformedMessage
        horizon = self._horizon
        if commitment and commitment.mode == "screen":
            return screen(turn, [self._loaded[name][1].screener(horizon.slots) for name in names], horizon.slots)
        layout = RowLayout.on_the_wire(horizon.slots, turn.targets, len(names))
        targets = layout.unpack(turn.targets, len(names))
        plans, costs, ties, choices, scores = [], [], [], [], []
        residual = None
        for index, name in enumerate(names):
            self._activity.begin(name)
            agent, operator = self._loaded[name]
            target = targets[index] if residual is None else targets[index] + residual
            parameters = ProxParameters(turn.rho[index], turn.reserve_rho[index], turn.tie_break or 0.0)
            if commitment:
                parameters = parameters._replace(
                    mode=commitment.mode,
                    choices=commitment.choices[index],
                    nudge=commitment.nudges[index],
                    search=turn.search,
                )
            row = operator.prox(layout.split(target), parameters)
            plan = layout.join(row)
            cost = operator.cost(row.power) * horizon.slot_hours if agent.shares_cost or commitment else 0.0
            ties.append(agent.device.ties(parameters.rho))
            plans.append(pack(plan))
            costs.append(cost if agent.shares_cost else None)
            choices.append(operator.latest_choices)
            if commitment:
                scores.append(cost - self._score_offset(agent, turn))
            if turn.chained:
                residual = target - plan
        matrix = b"".join(plans)
        if turn.number >= EXTENDED_NUMBERS:
            choices = choices if any(choices) else []
            return Plan(turn.number, turn.sent, matrix, costs, messages.broadest_ties(ties), choices, scores or None)
        if any(choices):
            raise AgentRefused(
                f"{format_list(names)}: the coordinator is of a release that cannot make on/off decisions"
            )
        return Plan(turn.number, turn.sent, matrix, costs)

    def _score_offset(self, agent: Agent, turn: Turn) -> float:
        """Return the constant by which an LC's scores differ from its costs. It is new in each process and window."""
        if agent.shares_cost:
            return 0.0
        return 1e3 * (private_draw(self._secret, agent.name, turn.window) - 0.5) * agent.device.size

    def _plans_in(self, final: Final) -> dict[str, ReceivedPlan]:
        """Return each LC's part of a Final, unsealed if the run is masked."""
        if not self._name_set.issuperset(final.names):
            raise MalformedMessage
        if self._masked:
            final = self._masked.opened(final, self._horizon)
        return received_plans(final, self._horizon.slots)

    def _on_final(self, final: Final, now: float) -> bytes | None:
        """Publish each LC's schedule once, and confirm or decline the plans."""
        for name, received in self._plans_in(final).items():
            if name in self._undelivered:
                self._activity.begin(name)
                schedule, can_confirm = own_schedule(*self._loaded[name], received, self._horizon)
                self._on_schedule(schedule)
                self._undelivered.remove(name)
                if not can_confirm:
                    self._declined.append(name)
                if not self._undelivered:
                    self._dispatch(LcEvent.ALL_DELIVERED, None, now)
        self.status = "degraded" if self._declined else final.status
        if declined := [name for name in self._declined if name in final.names]:
            # A coordinator that knows no Decline must not take it for a confirmation either.
            return encode(messages.Decline(final.number, declined)) if final.number >= EXTENDED_NUMBERS else None
        return encode(messages.Ack(final.number))
