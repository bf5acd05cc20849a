"""Taking a turn by whichever way works."""

from ...casefile.arrays import Array
from ...casefile.defaults import Solver
from ...casefile.errors import RunError
from ...protocol.rows import Row
from ..committable import Committable
from ..device import Device, ProxFailed, ProximalOperator, ProxParameters
from .commitment_prox import CommitmentProx


class DeviceProx(ProximalOperator):
    """Tries the way that `solver` names, and then the other. Each is set up only once it is needed."""

    def __init__(self, device: Device, name: str, solver: Solver) -> None:
        self._device, self._name, self._solver = device, name, solver
        if isinstance(device, Committable):
            self._first = self._latest = CommitmentProx(device, name, lambda convex: DeviceProx(convex, name, solver))
            self.prox = self._first.prox
            return
        self._direct = device.direct_prox()
        self._model: ProximalOperator | None = None
        self._first = self._latest = (self._direct if solver == "direct" else None) or self._through_model()

    def _through_model(self) -> ProximalOperator:
        from .cvxpy_prox import CvxpyProx

        self._model = self._model or CvxpyProx(self._device, prefer_ecos=self._solver == "ecos")
        return self._model

    def try_each(self, target: Row, parameters: ProxParameters) -> Row:
        self._latest = self._first
        try:
            return self._first.prox(target, parameters)
        except (ProxFailed, ArithmeticError):
            other = self._through_model() if self._first is self._direct else self._direct
            if other is None:
                raise
        self._latest = other
        return other.prox(target, parameters)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        try:
            plan = self.try_each(target, parameters)
            self.settling_weight = self._latest.settling_weight
            return plan
        except (ProxFailed, ArithmeticError):
            raise RunError(f"{self._name}: no solver could solve its turn accurately") from None

    def final_prox(self, target: Row, rho: float, choices: bytes = b"") -> Row:
        """The last turn again, with no waste hidden among the flows that lie behind it."""
        plan = self.prox(target, parameters := ProxParameters(rho, rho, mode="hold", choices=choices))
        weight = self._latest.settling_weight
        return (
            self.prox(target, parameters._replace(tie_break=weight * rho, choices=self.latest_choices))
            if weight
            else plan
        )

    @property
    def latest_choices(self) -> bytes:
        return self._latest.choices

    def cost(self, power: Array) -> float:
        return self._latest.cost(power)

    def details(self, power: Array) -> dict[str, Array]:
        return self._latest.details(power)
