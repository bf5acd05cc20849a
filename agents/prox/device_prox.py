"""Taking a turn by whichever way works."""

from ...casefile.arrays import Array
from ...casefile.defaults import Solver
from ...casefile.errors import RunError
from ...protocol.rows import Row
from ..committable import Switching
from ..device import Device, StepFailed, Stepper, Terms
from .commitment_prox import ChoosingStepper


class FallbackStepper(Stepper):
    """Tries the way that `solver` names, and then the other. Each is set up only once it is needed."""

    def __init__(self, device: Device, name: str, solver: Solver) -> None:
        self._device, self._name, self._solver = device, name, solver
        if isinstance(device, Switching):
            self._first = self._latest = ChoosingStepper(
                device, name, lambda convex: FallbackStepper(convex, name, solver)
            )
            self.step = self._first.step
            return
        self._direct = device.direct_stepper()
        self._model: Stepper | None = None
        self._first = self._latest = (self._direct if solver == "direct" else None) or self._through_model()

    def _through_model(self) -> Stepper:
        from .cvxpy_prox import ModelStepper

        self._model = self._model or ModelStepper(self._device, prefer_ecos=self._solver == "ecos")
        return self._model

    def try_each(self, target: Row, terms: Terms) -> Row:
        self._latest = self._first
        try:
            return self._first.step(target, terms)
        except (StepFailed, ArithmeticError):
            other = self._through_model() if self._first is self._direct else self._direct
            if other is None:
                raise
        self._latest = other
        return other.step(target, terms)

    def step(self, target: Row, terms: Terms) -> Row:
        try:
            plan = self.try_each(target, terms)
            self.settling_weight = self._latest.settling_weight
            return plan
        except (StepFailed, ArithmeticError):
            raise RunError(f"{self._name}: no solver could solve its turn accurately") from None

    def settle(self, target: Row, rho: float, choices: bytes = b"") -> Row:
        """The last turn again, with no waste hidden among the flows that lie behind it."""
        plan = self.step(target, terms := Terms(rho, rho, mode="hold", choices=choices))
        weight = self._latest.settling_weight
        return (
            self.step(target, terms._replace(tie_break=weight * rho, choices=self.latest_choices)) if weight else plan
        )

    @property
    def latest_choices(self) -> bytes:
        return self._latest.choices

    def cost(self, power: Array) -> float:
        return self._latest.cost(power)

    def details(self, power: Array) -> dict[str, Array]:
        return self._latest.details(power)
