"""One LC through time: it carries out the first slot of each plan, and moves its own state on."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec import Struct

from ..casefile.arrays import Array
from ..casefile.defaults import Solver
from ..casefile.horizon import Horizon
from ..casefile.series.providers import ReplayProvider
from ..casefile.series.source import InputSource
from ..live.state_store import AgentEntry, StateStore, state_path
from ..protocol.codec import pack, unpack
from ..protocol.messages import Window
from .agent_file import Agent, AgentFile
from .device import DeviceDispatch
from .executor import SlotChoices, build_or_idle, nearest_outcome, shown
from .prox.device_prox import DeviceProx

BREACH = "following its plan breaks a limit"
_EVEN_SHARES = "its cost in a slot is taken as an even share of the plan's, since it has no `slot_cost`"


class Position(Struct, frozen=True):
    """`state` is as it is at the start of slot `step`. The others are what is left of the last plan."""

    step: int
    state: dict[str, Any] = {}
    power: bytes = b""
    price: bytes = b""
    choices: SlotChoices = []


class Carrier:
    def __init__(
        self, file: AgentFile, origin: Horizon, steps: range, folder: Path, solver: Solver, *, verify: bool = False
    ) -> None:
        self._verify = verify
        self._file, self._origin, self._first = file, origin, steps.start
        self._solver: Solver = solver
        self._provider = ReplayProvider(origin, steps)
        self.state_store = StateStore(state_path(folder, file.name))
        self.position = self.state_store.state("position", Position) or Position(steps.start)

    def close(self) -> None:
        self.state_store.close()

    def load(self, window: Window) -> tuple[Agent, DeviceProx]:
        self.catch_up(window.step)
        horizon, state = self._origin.shifted(window.step), self.position.state
        source = InputSource(self._file.path, horizon, provider=self._provider, step=window.step)
        source = replace(source, state=state, surcharge=window.surcharge)
        agent = self._file.build(source) if window.step == self._first else build_or_idle(self._file, source)
        return agent, agent.prox_operator(self._solver)

    def catch_up(self, step: int) -> None:
        """In slots that it has missed, it comes as near as it can to the rest of its last plan, and then to idling."""
        slots = self._origin.slots
        while (position := self.position).step < step:
            agent, operator = self.load(Window(position.step, 0.0))
            wanted, price = (_padded(rest, slots) for rest in (position.power, position.price))
            outcome = nearest_outcome(operator, wanted, agent.device, position.choices)
            cost = operator.cost(outcome.power)
            self.advance(agent, outcome, cost, price, position.choices, rest=wanted, planned=False)

    def advance(
        self,
        agent: Agent,
        outcome: DeviceDispatch,
        cost: float,
        price: Array,
        choices: SlotChoices,
        *,
        rest: Array,
        planned: bool = True,
    ) -> None:
        """`cost` is the plan's, per hour. The slot and the state after it are stored together, so it counts once."""
        carried, review, step = agent.device.advance(outcome), agent.device.review(outcome), self.position.step
        details = {key: float(values[0]) for key, values in shown(outcome.details | review.details).items()}
        warnings, slot_cost = agent.warnings + review.warnings, carried.cost
        if self._verify:
            warnings += [f"{BREACH}: {text}" for text in agent.device.violations(outcome, 1e-4 * agent.device.size)]
        if slot_cost is None:
            slot_cost = cost * self._origin.slot_hours / self._origin.slots
            warnings += [_EVEN_SHARES] * bool(cost)
        power = float(outcome.power[0])
        entry = AgentEntry(power, slot_cost, float(price[0]), details | carried.facts, planned, warnings)
        position = Position(step + 1, carried.state, pack(rest[1:]), pack(price[1:]), choices[1:])
        self.state_store.write({"position": position}, {step: entry})
        self.position = position


def _padded(data: bytes, slots: int) -> Array:
    return unpack(data.ljust(8 * slots, b"\0"), slots)
