"""Membership: who may join, and which process holds each name in the roster.

A newcomer that asks for a name which another process holds is either its restart or a mistake. So the holder is pinged,
and the newcomer gets the name only if the holder shows no sign of life.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..casefile.errors import format_list
from ..casefile.grid import Grid
from ..casefile.horizon import Horizon
from ..protocol.codec import MAX_MATRIX_BYTES, encode
from ..protocol.messages import REVISION, VERSION, Hello, Ping, Refusal, Welcome
from .admm.state import BoolArray
from .peer import Peer
from .retransmission import Batch, Retransmitter
from .run_log import RunLog

_PROOF_OF_LIFE_WAIT = 1.5
_MAX_REMEMBERED = 50_000
_BYTES_BESIDE_ROW = 130


class JoinConditions(NamedTuple):
    """What an LC must agree to in order to join. In rolling dispatch, windows are counted from `horizon`."""

    horizon: Horizon
    rolling: bool
    is_one_release: bool = False
    """Whether every LC is known to be of this release, as in a replay, which starts them itself."""


@dataclass
class _NameClaim:
    """A newcomer's request for names that others hold. It is `contested` once a holder has answered the ping."""

    number: int
    since: float
    holders: list[Peer]
    contested: bool = False


@dataclass
class Membership:
    """The processes that have joined. `on_replaced` is called with each one whose names a newcomer takes over."""

    grid: Grid
    conditions: JoinConditions
    retransmitter: Retransmitter
    run_log: RunLog
    on_replaced: Callable[[Peer, float], None]

    def __post_init__(self) -> None:
        self.has_changed = True
        """Whether a process has joined since this was last cleared."""
        self.peers: dict[bytes, Peer] = {}
        self.holders: list[Peer | None] = [None] * len(self.grid.agents)
        """For each LC in the roster, the latest process to hold its name."""
        self.claims: dict[bytes, _NameClaim] = {}
        self._indices = {name: index for index, name in enumerate(self.grid.agents)}
        self._refused: dict[bytes, str] = {}

    def answer_hello(self, address: bytes, hello: Hello, key_name: str | None, now: float) -> Peer | None:
        """Return the sender, after welcoming it, or None if it is refused or its claim to a name is still open."""
        horizon, rolling, _ = self.conditions
        if hello.rolling != rolling:
            reason = f"the coordinator {'operates' if rolling else 'makes one plan'}; give --operate to both or neither"
            self.refuse(address, hello.names, reason, now)
            return None
        peer = self.peers.get(address) or self._admit(address, hello.names, key_name, now)
        if peer is not None:
            peer.nonce = peer.nonce or hello.nonce or b""
            is_ready = peer.ready or self.is_loaded(hello)
            units = self.grid.units if rolling else None
            self.retransmitter.send(peer, Welcome(VERSION, horizon, is_ready, units, self.grid.admm.masked))
        return peer

    def is_loaded(self, hello: Hello) -> bool:
        """Return whether the sender has loaded this horizon, and uses masks just if the run does."""
        return hello.horizon == self.conditions.horizon and bool(hello.nonce) == self.grid.admm.masked

    def nonce_of(self, name: str) -> bytes:
        """Return the masking nonce of the process that holds a name."""
        peer = self.holders[self._indices[name]]
        return peer.nonce if peer else b""

    def _admit(self, address: bytes, names: list[str], key_name: str | None, now: float) -> Peer | None:
        reason = self._refused.get(address) or self._refusal_reason(names, key_name)
        if reason:
            self.refuse(address, names, reason, now)
            return None
        indices = [self._indices[name] for name in names]
        distinct_holders = dict.fromkeys(self.holders[index] for index in indices)
        holders = [holder for holder in distinct_holders if holder and not holder.replaced]
        if any(not holder.silent for holder in holders) and not self._holders_are_gone(address, names, holders, now):
            return None
        self.claims.pop(address, None)
        self.has_changed = True
        peer = self.peers[address] = Peer(address, names, indices, now)
        peer.revision = REVISION if self.conditions.is_one_release else 0
        restarted = [name for name, index in zip(names, indices, strict=True) if self.holders[index]]
        for index in indices:
            self.holders[index] = peer
        if restarted:
            peer.counts.restarts += 1
            self.run_log.event("restart", restarted, now)
            self.run_log.notify(f"restarted: {format_list(restarted)}")
        for holder in holders:
            holder.replaced = True
            del self.peers[holder.address]
            self._refused[holder.address] = "another agent took over this name while this one was silent"
            self.on_replaced(holder, now)
        return peer

    def _refusal_reason(self, names: list[str], key_name: str | None) -> str | None:
        if key_name is not None and names != [key_name]:
            return f"wrong key: it belongs to {key_name!r}"
        if unknown := [repr(name) for name in names if name not in self._indices]:
            return f"unknown name: {format_list(unknown)} is not among the agents in grid.toml"
        return "it gives one name twice" if len(set(names)) < len(names) else None

    def _holders_are_gone(self, address: bytes, names: list[str], holders: list[Peer], now: float) -> bool:
        """Return whether a claim has waited long enough. Until then, each Hello has the holders pinged."""
        if len(self.claims) > _MAX_REMEMBERED:
            self.claims.clear()
        claim = self.claims.get(address)
        if claim is None or claim.holders != holders:
            claim = self.claims[address] = _NameClaim(self.retransmitter.new_number(), now, holders)
        # A holder that is solving cannot answer a Ping. Its Busy counts, unless it may have been on its way already.
        if claim.contested or any(holder.busy_at > claim.since + 0.3 + 2 * holder.timeout for holder in holders):
            del self.claims[address]
            self.refuse(address, names, "another live agent has the same name", now)
            return False
        if all(now - claim.since > _PROOF_OF_LIFE_WAIT + 2 * holder.timeout for holder in holders):
            return True
        for holder in holders:
            self.retransmitter.send(holder, Ping(claim.number))
        return False

    def note_ack(self, peer: Peer, number: int) -> None:
        """Contest any claim whose ping this peer has answered."""
        for claim in self.claims.values():
            claim.contested |= claim.number == number and peer in claim.holders

    def refuse(self, address: bytes, names: list[str], reason: str, now: float) -> None:
        """Send a refusal, and log it the first time."""
        if address not in self._refused:
            if len(self._refused) > _MAX_REMEMBERED:
                self._refused.clear()
            self._refused[address] = reason
            self.run_log.event("refused", [name for name in names if name in self._indices], now)
            self.run_log.notify(f"refused {format_list([repr(name) for name in names]) or 'an agent'}: {reason}")
        self.retransmitter.outbox.append((address, encode(Refusal(reason))))

    def batches(self) -> list[Batch]:
        """Return the LCs that are present, in roster order, in batches that each fit one message."""
        batches: list[Batch] = []
        max_rows = MAX_MATRIX_BYTES // (16 * self.grid.horizon.slots + _BYTES_BESIDE_ROW)
        for index, (name, peer) in enumerate(zip(self.grid.agents, self.holders, strict=True)):
            if peer is None or not peer.present:
                continue
            last = batches[-1] if batches else None
            if last and last.peer is peer and last.stop == index and len(last.names) < max_rows:
                last.stop += 1
                last.names.append(name)
            else:
                batches.append(Batch(peer, index, index + 1, [name]))
        return batches

    def present(self) -> BoolArray:
        """Return, for each LC, whether its process is ready and not silent."""
        return np.array([peer is not None and peer.present for peer in self.holders])

    def indices_held_by(self, peer: Peer) -> list[int]:
        """Return the roster indices of a peer's LCs that no other process has taken over."""
        return [index for index in peer.indices if self.holders[index] is peer]
