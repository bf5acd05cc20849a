"""Handing the final schedule to each LC, until it is acknowledged."""

import numpy as np

from ..casefile.result import Result
from ..protocol.codec import pack
from ..protocol.messages import Final, Goodbye, Refusal
from ..protocol.rows import Row
from .admm.course import Admm
from .peer import Peer
from .post import Batch, Post


class Delivery:
    def __init__(self, result: Result, admm: Admm, post: Post) -> None:
        self.result = result
        self.awaited = set(np.flatnonzero(~admm.lost).tolist())
        self._admm, self._post = admm, post
        self._prices = pack(admm.state.layout.join(Row(np.array(result.price), np.array(result.reserve_price))))

    def send(self, batches: list[Batch], now: float) -> None:
        state, result = self._admm.state, self.result
        for batch in batches:
            rows = slice(batch.start, batch.stop)
            if self._admm.lost[rows].any():
                self._post.send(batch.peer, Refusal("the run has ended, and it was counted as lost"))
                continue
            plans, targets = pack(state.plans[rows]), pack(state.plans[rows] + state.marginals[rows] / state.rho)
            number = self._post.new_number()
            final = Final(number, result.run_id, result.status, batch.names, plans, self._prices, targets, state.rho)
            self._post.request(batch, final, None, now)

    def acknowledge(self, peer: Peer, number: int) -> None:
        request = self._post.open.get(number)
        if request and request.batch.peer is peer:
            del self._post.open[number]
            self.awaited.difference_update(range(request.batch.start, request.batch.stop))
            if self.awaited.isdisjoint(peer.places):
                self._post.send(peer, Goodbye())

    def unconfirmed(self) -> list[int]:
        return sorted(self.awaited.union(np.flatnonzero(self._admm.lost).tolist()))
