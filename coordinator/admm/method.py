"""What a schedule of turns offers. LCs are addressed as a run of consecutive places in the roster."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

from ...casefile.source import Array
from .state import Errors, Mask, State

_LONGEST_WARM_UP = 40
_RHO_RANGE = (1e-60, 1e60)


class Question(NamedTuple):
    """`targets` is the rows one after another."""

    targets: Array
    rho: list[float]
    reserve_rho: list[float]


class Turns(Protocol):
    """The questions and answers of one iteration."""

    sequential: ClassVar[bool]
    """Whether a question depends on the answers before it."""

    def ask(self, start: int, stop: int) -> Question: ...

    def accept(self, start: int, stop: int, question: Question, answers: Array) -> None: ...

    def skip(self, start: int, stop: int) -> None:
        """These LCs were present at the beginning, but give no answer."""


class Method(ABC):
    name: ClassVar[str]

    def __init__(self, state: State, *, tunes_rho: bool) -> None:
        self.state, self.tunes_rho = state, tunes_rho
        self.iterations = 0
        self._warming_up = True

    @abstractmethod
    def begin(self, present: Mask) -> Turns: ...

    @abstractmethod
    def end(self, answered: Mask) -> None:
        """Bring marginals and price up to date."""

    @abstractmethod
    def prepare(self, errors: Errors, answered: Mask) -> None:
        """Tune and accelerate, since another iteration follows."""

    def _warm_up(self, multiple: float, least: int) -> bool:
        """In the first iterations, move ρ toward `multiple` times its natural size. False once they are over."""
        self.iterations += 1
        if not self._warming_up:
            return False
        factor = multiple * self.state.natural_rho / self.state.rho if self.tunes_rho else 1.0
        self._scale_rho(min(max(factor, 1 / 4), 4))
        self._warming_up = self.iterations < (least if 1 / 2 < factor < 2 else _LONGEST_WARM_UP)
        return True

    def _scale_rho(self, factor: float) -> None:
        if self.tunes_rho:
            self.state.rho = min(max(self.state.rho * factor, _RHO_RANGE[0]), _RHO_RANGE[1])
