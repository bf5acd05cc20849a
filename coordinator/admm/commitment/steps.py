"""What the commitment search asks of the LCs in one iteration, and what they answer besides their plans."""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from ....casefile.arrays import Array
from ....protocol.messages import CommitmentMode
from ....protocol.rows import CutRowLayout
from ..method import Turns
from ..state import AdmmState, BoolArray, RoundSummary


class CommitmentAnswers:
    """The choices, scores and costs that came with the latest plans.

    A score is a cost less a constant that only its LC knows. The last score is that of the coordinator's own block.
    """

    def __init__(self, count: int) -> None:
        self.choices = [b""] * count
        self.committable_count = 0
        """How many LCs have choices."""
        self.scores = np.zeros(count + 1)
        self.costs: list[float | None] = [None] * count


class Cut(NamedTuple):
    """The value and the final price of one dispatch, and the commitment that it held."""

    value: float
    price: Array
    choices: list[bytes]
    summary: RoundSummary | None
    """In a masked run, the round in which the LCs keep that commitment."""


class ScreeningOrders(NamedTuple):
    """The cuts that a commitment is screened against, and the slight cost of each start."""

    cuts: list[Cut]
    prices: Array
    """The cuts' prices, as a matrix."""
    layout: CutRowLayout
    start_penalty: float


class SearchOrders(NamedTuple):
    """The orders that only LCs of revision 1 take. They are sent as a `SearchRequest`, which describes them."""

    two_way: bool = False
    margins: Array | None = None
    screening: ScreeningOrders | None = None


class CommitmentOrders(NamedTuple):
    """How a turn treats on/off decisions, with each LC's choices to start from and its nudge."""

    mode: CommitmentMode
    choices: list[bytes]
    nudges: list[int]
    search: SearchOrders | None = None


class Step(NamedTuple):
    """One iteration of the search. `begin` returns its turns, and is called again if an answer was missing."""

    orders: CommitmentOrders
    begin: Callable[[BoolArray], Turns]
    state: AdmmState


Outcome = TypeVar("Outcome")
Steps = Generator[Step, BoolArray, Outcome]
"""A part of the search. It yields each iteration, is then sent which LCs answered, and returns an outcome."""
