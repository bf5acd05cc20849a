"""The interface of an ADMM update order, and the dual update that all orders share.

LCs are addressed as a range `start:stop` of consecutive indices in the roster.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

from ...casefile.arrays import Array
from .rho import WarmUp
from .state import AdmmState, BoolArray, Residuals


class ProxRequest(NamedTuple):
    """The inputs of some LCs' proximal steps. `targets` holds their rows one after another."""

    targets: Array
    rho: list[float]
    reserve_rho: list[float]


class Turns(Protocol):
    """The turns of one iteration: each is a question to some LCs, and their answer."""

    sequential: ClassVar[bool]
    """Whether a question depends on the answers before it."""

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return the targets and penalties for these LCs."""
        ...

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Take these LCs' new plans, which `answers` holds one after another."""

    def skip(self, start: int, stop: int) -> None:
        """Go on without these LCs, which were present at the beginning but give no answer."""


class AdmmMethod(ABC):
    """An update order. Each iteration calls `begin`, `end` and, if another follows, `prepare`.

    `step` is the paper's ν, or None for ν = ρ.
    """

    name: ClassVar[str]
    warm_up: WarmUp

    def __init__(self, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        self.state, self.tunes_rho, self._step = state, tunes_rho, step

    @property
    def _natural_rho(self) -> float | None:
        return self.state.natural_rho if self.tunes_rho else None

    def dual_update(self, price: Array) -> Array:
        """Return the next price, π − ν·imbalance: the dual update (11) of the paper, whose λ is −π."""
        return price - (self._step or self.state.rho) * self.state.imbalance

    @abstractmethod
    def begin(self, present: BoolArray) -> Turns:
        """Begin an iteration among the LCs that are `present`, and return its turns."""

    @abstractmethod
    def end(self, answered: BoolArray) -> None:
        """Take the coordinator's own turn, and update the marginal costs, the imbalance and the price."""

    @abstractmethod
    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
        """Tune ρ and apply acceleration, since another iteration follows."""


class MethodFactory(Protocol):
    """A constructor of an `AdmmMethod`."""

    def __call__(self, state: AdmmState, *, tunes_rho: bool, step: float | None) -> AdmmMethod:
        """Return a method that iterates on `state`."""
        ...
