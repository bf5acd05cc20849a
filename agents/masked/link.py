"""The masked LCs of one link, which send the sum of their terms as one answer."""

from collections.abc import Callable, Mapping, Sequence
from math import inf

from msgspec.structs import replace

from ...casefile.defaults import MIN_MASKED_LCS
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
    """The masked LCs that one process serves over one link."""

    def __init__(self, files: Sequence[AgentFile], keyring_of: Callable[[str], Keyring], nonce: bytes) -> None:
        self._lcs: dict[str, MaskedLc] = {}
        for file in files:
            min_group_size = file.spec.min_masked_set or MIN_MASKED_LCS
            self._lcs[file.name] = MaskedLc(Masks(file.name, *keyring_of(file.name), nonce, min_group_size))
        self._latest_census = 0, -inf

    def _is_superseded(self, epoch: int, sent: float) -> bool:
        """Return whether a census was delayed past a later one, whose epoch it must not take the LCs out of."""
        latest_epoch, latest_sent = self._latest_census
        return 0 < latest_epoch - epoch < _NEARBY_EPOCHS and sent <= latest_sent

    def answer(
        self, turn: Turn, horizon: Horizon, served: Mapping[str, tuple[Agent, DeviceProx]], activity: Activity
    ) -> Plan:
        """Return the answer to a round, or raise MalformedMessage if the turn is incomplete or out of order."""
        command, names = turn.command, turn.names
        lacks_nudges = turn.choosing is not None and not turn.choosing.nudges
        if command is None or not turn.rho or lacks_nudges or len(set(names)) < len(names):
            raise MalformedMessage
        if not all(name in served and self._lcs[name].is_next(command) for name in names):
            raise MalformedMessage
        if command.action == "census":
            if self._is_superseded(command.epoch, turn.sent):
                raise MalformedMessage
            self._latest_census = command.epoch, turn.sent
        request = MaskedTurn(turn, command, horizon)
        if command.action == "seal":
            data = encode([self._lcs[name].seal(request) for name in names])
        else:
            total = 0
            for name in names:
                activity.begin(name)
                total += self._lcs[name].answer(request, *served[name])
            data = (total % request.encoding.modulus).to_bytes(request.encoding.size, "little")
        return Plan(turn.number, turn.sent, data, [None] * len(names))

    def opened(self, final: Final, horizon: Horizon) -> Final:
        """Return a Final with its sealed schedules opened, as it would be in a run without masks."""
        names, sealed = final.names, final.sealed or []
        if len(sealed) != len(names) or not self._lcs.keys() >= set(names):
            raise MalformedMessage
        own = [self._lcs[name].unseal(data, horizon, final) for name, data in zip(names, sealed, strict=True)]
        plans, targets = b"".join(each.plan for each in own), b"".join(each.target for each in own)
        return replace(final, plans=plans, targets=targets, choices=[each.choices for each in own], sealed=None)
