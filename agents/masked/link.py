"""The masked LCs of one link."""

from collections.abc import Callable, Mapping, Sequence
from math import inf

from msgspec.structs import replace

from ...casefile.defaults import LEAST_MASKED_SET
from ...casefile.horizon import Horizon
from ...protocol.codec import MalformedMessage, encode
from ...protocol.masked.keyring import Keyring
from ...protocol.masked.masks import Masks
from ...protocol.messages import Final, Plan, Turn
from ..agent_file import Agent, AgentFile
from ..prox.device_prox import DeviceProx
from ..watchdog import Activity
from .lc import MaskedLc, MaskedTurn

# Epochs of one start of the coordinator rise, and lie this close. Those of two starts are in no order.
_NEARBY_EPOCHS = 2**24


class MaskedLink:
    def __init__(self, files: Sequence[AgentFile], keyring_of: Callable[[str], Keyring], nonce: bytes) -> None:
        self._lcs = {
            file.name: MaskedLc(
                Masks(file.name, *keyring_of(file.name), nonce, file.spec.min_masked_set or LEAST_MASKED_SET)
            )
            for file in files
        }
        self._latest_census = 0, -inf

    def _is_superseded(self, epoch: int, sent: float) -> bool:
        """A census that was held up on its way must not take the LCs out of the epoch that replaced it."""
        latest_epoch, latest_sent = self._latest_census
        return 0 < latest_epoch - epoch < _NEARBY_EPOCHS and sent <= latest_sent

    def answer(
        self, turn: Turn, horizon: Horizon, served: Mapping[str, tuple[Agent, DeviceProx]], activity: Activity
    ) -> Plan:
        command, names = turn.command, turn.names
        is_whole = (
            command and turn.rho and (turn.choosing is None or turn.choosing.nudges) and len(set(names)) == len(names)
        )
        if not (command and is_whole and all(name in served and self._lcs[name].is_next(command) for name in names)):
            raise MalformedMessage
        if command.action == "census":
            if self._is_superseded(command.epoch, turn.sent):
                raise MalformedMessage
            self._latest_census = command.epoch, turn.sent
        request, nothing = MaskedTurn(turn, command, horizon), [None] * len(names)
        if command.action == "seal":
            return Plan(turn.number, turn.sent, encode([self._lcs[name].seal(request) for name in names]), [*nothing])
        total = 0
        for name in names:
            activity.begin(name)
            total += self._lcs[name].answer(request, *served[name])
        return Plan(
            turn.number,
            turn.sent,
            (total % request.encoding.modulus).to_bytes(request.encoding.size, "little"),
            [*nothing],
        )

    def opened(self, final: Final, horizon: Horizon) -> Final:
        """As it would be in the clear."""
        if len(final.sealed or ()) != len(final.names) or not self._lcs.keys() >= set(final.names):
            raise MalformedMessage
        own = [
            self._lcs[name].unseal(data, horizon, final)
            for name, data in zip(final.names, final.sealed or (), strict=True)
        ]
        plans, targets = b"".join(each.plan for each in own), b"".join(each.target for each in own)
        return replace(final, plans=plans, targets=targets, choices=[each.choices for each in own], sealed=None)
