"""The local controller in rolling dispatch."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..casefile.horizon import Horizon
from ..protocol.codec import MalformedMessage, encode, unpack
from ..protocol.messages import Ack, Final, Turn, Window
from .agent_file import AgentFile
from .carrier import Carrier
from .controller import LocalController
from .executor import by_slot
from .final_schedule import choices_in, followable


class ReplayController(LocalController):
    """Each message names its window. An LC's state stays in its own ledger, in `folder`."""

    is_rolling = True

    def __init__(
        self, files: Sequence[AgentFile], now: float, *, steps: range, folder: Path, verify: bool, **options: Any
    ) -> None:
        super().__init__(files, now, **options)
        self._steps, self._folder, self._verify = steps, folder, verify
        self._carriers: dict[str, Carrier] = {}
        self._windows: dict[str, Window] = {}

    def close(self) -> None:
        for carrier in self._carriers.values():
            carrier.close()

    def _load(self, file: AgentFile, horizon: Horizon) -> None:
        if horizon.start is None:
            raise MalformedMessage
        if earlier := self._carriers.get(file.name):
            earlier.close()
        self._carriers[file.name] = carrier = Carrier(
            file, horizon, self._steps, self._folder, self._solver, verify=self._verify
        )
        # Reading its tables now keeps that time out of the first turn.
        self._windows[file.name] = window = Window(min(carrier.position.step, self._steps.stop - 1), 0.0)
        self._served[file.name] = carrier.load(window)

    def _is_due(self, name: str, window: Window | None) -> bool:
        """Whether that window's first slot is still to be carried out. If so, the LC is made ready for it."""
        if window is None or name not in self._carriers or window.step not in self._steps:
            raise MalformedMessage
        carrier = self._carriers[name]
        if window.step < carrier.position.step:
            return False
        if window != self._windows[name]:
            self._activity.begin(name)
            self._served[name], self._windows[name] = carrier.load(window), window
        return True

    def _take_turn(self, turn: Turn, now: float) -> bytes | None:
        is_due = [self._is_due(name, turn.window) for name in turn.names]
        return super()._take_turn(turn, now) if all(is_due) else None

    def _accept(self, final: Final) -> bytes:
        plans, layout, _ = self._rows(final.names, final.plans)
        targets = unpack(final.targets, len(final.plans) // 8).reshape(len(plans), -1)
        price = layout.power(unpack(final.prices, layout.width))
        for name, plan, target, choices in zip(final.names, plans, targets, choices_in(final), strict=True):
            if self._is_due(name, final.window):
                agent, operator = self._served[name]
                self._activity.begin(name)
                outcome, cost, _ = followable(agent, operator, layout, plan, target, final.rho, choices)
                kept = by_slot(operator.latest_choices, layout.slots)
                self._carriers[name].advance(agent, outcome, cost, price, kept, rest=outcome.power)
        return encode(Ack(final.number))
