"""What a schedule of turns offers. LCs are addressed as a run of consecutive places in the roster."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

from ...casefile.arrays import Array
from .rho import WarmUp
from .state import AdmmState, BoolArray, Residuals


class ProxRequest(NamedTuple):
    """`targets` is the rows one after another."""

    targets: Array
    rho: list[float]
    reserve_rho: list[float]


class Turns(Protocol):
    """The questions and answers of one iteration."""

    sequential: ClassVar[bool]
    """Whether a question depends on the answers before it."""

    def ask(self, start: int, stop: int) -> ProxRequest: ...

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None: ...

    def skip(self, start: int, stop: int) -> None:
        """These LCs were present at the beginning, but give no answer."""


class AdmmMethod(ABC):
    name: ClassVar[str]
    warm_up: WarmUp

    def __init__(self, state: AdmmState, *, tunes_rho: bool) -> None:
        self.state, self.tunes_rho = state, tunes_rho

    @property
    def _natural_rho(self) -> float | None:
        return self.state.natural_rho if self.tunes_rho else None

    @abstractmethod
    def begin(self, present: BoolArray) -> Turns: ...

    @abstractmethod
    def end(self, answered: BoolArray) -> None:
        """Bring marginals and price up to date."""

    @abstractmethod
    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
        """Tune and accelerate, since another iteration follows."""


class MethodFactory(Protocol):
    def __call__(self, state: AdmmState, *, tunes_rho: bool, step: float | None) -> AdmmMethod: ...
