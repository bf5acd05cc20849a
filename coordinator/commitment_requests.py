"""The orders of the commitment search, as the fields of a Turn."""

from ..protocol.codec import pack
from ..protocol.messages import SEARCH_MODES, CommitmentRequest, Screening, SearchRequest
from .admm.commitment.steps import CommitmentOrders, SearchOrders
from .retransmission import Batch


def is_left_out(orders: CommitmentOrders, batch: Batch) -> bool:
    """Return whether a batch has no part in a screening round. One with no choices is asked only for its range."""
    if orders.mode != "screen":
        return False
    return not batch.peer.revision or (any(orders.choices) and not any(orders.choices[batch.start : batch.stop]))


def requests_for(orders: CommitmentOrders, batch: Batch) -> tuple[CommitmentRequest | None, SearchRequest | None]:
    """Return a batch's part of the orders in a run without masks, as far as its release accepts it."""
    indices = slice(batch.start, batch.stop)
    request = CommitmentRequest(orders.mode, orders.choices[indices], orders.nudges[indices])
    if not batch.peer.revision:
        is_accepted = batch.peer.supports_commitment and orders.mode not in SEARCH_MODES
        return request if is_accepted else None, None
    return request, search_request(orders.search, range(batch.start, batch.stop)) if orders.search else None


def search_request(orders: SearchOrders, indices: range) -> SearchRequest:
    """Return the request for these LCs. A masked run names none, since only the LCs know their commitments."""
    margins = b"" if orders.margins is None else pack(orders.margins)
    if orders.screening is None:
        return SearchRequest(orders.two_way, margins)
    cuts, prices, layout, start_penalty = orders.screening
    screening = Screening(
        count=len(cuts),
        prices=pack(prices),
        start_penalty=start_penalty,
        imbalance_price=layout.imbalance_price,
        choices=[[cut.choices[index] for cut in cuts] for index in indices],
        rounds=[cut.summary.round for cut in cuts if cut.summary],
    )
    return SearchRequest(orders.two_way, margins, screening)
