"""What the commitment search asks of the LCs in one iteration, and what they answer besides their plans."""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from ....protocol.messages import CommitmentMode, SearchRequest
from ..method import Turns
from ..state import AdmmState, BoolArray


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


class CommitmentOrders(NamedTuple):
    """How a turn treats on/off decisions, with each LC's choices to start from and its nudge.

    The `screening` of `search` has the choices of all LCs, of which each link is sent its own.
    """

    mode: CommitmentMode
    choices: list[bytes]
    nudges: list[int]
    search: SearchRequest | None = None


class Step(NamedTuple):
    """One iteration of the search. `begin` returns its turns, and is called again if an answer was missing."""

    orders: CommitmentOrders
    begin: Callable[[BoolArray], Turns]
    state: AdmmState


Outcome = TypeVar("Outcome")
Steps = Generator[Step, BoolArray, Outcome]
"""A part of the search. It yields each iteration, is then sent which LCs answered, and returns an outcome."""
