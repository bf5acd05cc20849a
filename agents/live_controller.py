"""The local controller under `operate`."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from math import inf
from pathlib import Path
from typing import Any

from ..casefile.errors import CaseError
from ..casefile.horizon import Horizon
from ..casefile.settings import Units
from ..live.clock import Clock
from ..live.mailbox import Mailbox
from ..protocol.codec import MalformedMessage, encode, unpack
from ..protocol.messages import Ack, Final, Plan, Turn, Welcome, Window
from .agent_file import AgentFile
from .controller import LocalController
from .final_schedule import choices_in
from .keeper import Keeper

_ATTEND_INTERVAL = 0.04
# Turns that follow each other this closely go first, but not for ever.
_TURN_PAUSE, _LONGEST_DEFERRAL = 0.03, 0.3
_SILENCE = 10.0
_HAS_RUN_MASKED = (
    "this LC has run masked, and the coordinator now asks for its plans in the clear; start the coordinator with "
    "--masked, or allow it with `require_masking = false` in the file of each LC"
)


class LiveController(LocalController):
    """It outlasts any absence of the coordinator. `open_endpoint` serves an LC's desk for as long as its context lasts."""

    is_rolling = True

    def __init__(
        self,
        files: Sequence[AgentFile],
        now: float,
        *,
        folder: Path,
        clock: Clock,
        open_endpoint: Callable[[AgentFile, Mailbox], AbstractContextManager[object]],
        **options: Any,
    ) -> None:
        options["wait"] = inf
        super().__init__(files, now, **options)
        self._windows: dict[str, Window] = {}
        self._accepted: dict[str, Window] = {}
        self._units = Units()
        self._call_at = self._attended_at = now
        self._turn_at = self._heard_at = -inf
        with ExitStack() as stack:
            self._keepers = {
                file.name: stack.enter_context(closing(Keeper(file, folder, clock, self._solver))) for file in files
            }
            for file in files:
                stack.enter_context(open_endpoint(file, self._keepers[file.name].mailbox))
            self._opened = stack.pop_all()

    def close(self) -> None:
        self._opened.close()

    def tick(self, now: float) -> bytes | None:
        hello = None
        if now >= self._call_at:
            hello = super().tick(now)
            self._call_at = self.wake_at
        self._attend(now)
        return hello

    def receive(self, data: bytes, now: float) -> bytes | None:
        self.wake_at = self._call_at
        reply = super().receive(data, now)
        self._call_at, self._heard_at = self.wake_at, now
        self.wake_at = min(self._call_at, self._attended_at + _ATTEND_INTERVAL, now + _ATTEND_INTERVAL)
        return reply

    def _attend(self, now: float) -> None:
        if now - self._turn_at > _TURN_PAUSE or now - self._attended_at > _LONGEST_DEFERRAL:
            self._attended_at = now
            is_heard = self._heard_at > -inf and now - self._calling.unanswered_since < _SILENCE
            for name, keeper in self._keepers.items():
                self._activity.begin(name)
                keeper.attend(is_heard=is_heard)
            self._activity.name = None
        self.wake_at = min(self._call_at, now + _ATTEND_INTERVAL)

    def _be_welcomed(self, welcome: Welcome) -> tuple[bytes | None, float]:
        self._units = welcome.units or Units()
        if not welcome.masked:
            self._leave_masking()
        return super()._be_welcomed(welcome)

    def _leave_masking(self) -> None:
        """Go on in the clear, unless an LC has run masked and its owner has not allowed that."""
        for file in self._files:
            if self._keepers[file.name].has_run_masked and file.spec.require_masking is not False:
                raise CaseError.at(file.path, "", _HAS_RUN_MASKED)
        if self._masked:
            self._masked = None
            self._horizon = None
            # The record of the epochs that it has taken is gone, so any later masks need a new nonce.
            self._nonce = os.urandom(16)

    def _take_masked_turn(self, turn: Turn, masked: Any) -> bytes:
        """A term that it holds back spoils the sum, and so every last plan stands. Silence would have it dropped."""
        return super()._take_masked_turn(turn, masked) or encode(
            Plan(turn.number, turn.sent, b"", [None] * len(turn.names))
        )

    def _hold_back(self, reason: str) -> None:
        """It must go on serving setpoints."""

    def _load(self, file: AgentFile, horizon: Horizon) -> None:
        if horizon.start is None:
            raise MalformedMessage
        self._keepers[file.name].remember_masking(self._masked is not None)
        self._keepers[file.name].join(horizon, self._units)
        self._windows.pop(file.name, None)

    def _take_turn(self, turn: Turn, now: float) -> bytes | None:
        window, self._turn_at = turn.window, now
        if window is None or self._horizon is None or not self._keepers.keys() >= set(turn.names):
            raise MalformedMessage
        for name in turn.names:
            if self._windows.get(name) != window:
                self._activity.begin(name)
                self._served[name], self._windows[name] = self._keepers[name].load(window), window
        return super()._take_turn(turn, now)

    def _accept(self, final: Final) -> bytes:
        """It stores the plan as it comes. Its keeper gives out only what can be followed."""
        plans, layout, _ = self._rows(final.names, final.plans)
        price, window = layout.power(unpack(final.prices, layout.width)), final.window
        if window is None:
            raise MalformedMessage
        for name, plan, choices in zip(final.names, plans, choices_in(final), strict=True):
            # A repeat, or one that a later plan has overtaken, is only acknowledged.
            latest = self._accepted.get(name)
            if latest is None or not -1 < (window.step - window.left) - (latest.step - latest.left) <= 0:
                self._activity.begin(name)
                self._keepers[name].accept(window, final.status, layout.power(plan), price, choices)
                self._accepted[name] = window
        self._turn_at = -inf
        return encode(Ack(final.number))
