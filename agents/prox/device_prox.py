"""The proximal operator that an LC uses: it picks a method for the device, and falls back on another.

A convex device has up to two methods: the direct algorithm of its own kind, and `CvxpyProx`, which solves its model. A
committable device goes through `CommitmentProx`, which uses a `DeviceProx` for each commitment that it fixes.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ...casefile.arrays import Array
from ...casefile.defaults import Solver
from ...casefile.errors import RunError
from ...protocol.rows import Row
from ..committable import Committable
from ..device import Device, ProxFailed, ProximalOperator, ProxParameters
from .commitment_prox import CommitmentProx
from .commitment_screening import Screener

# From this ρ on, a step is a projection, in which costs are lost in rounding.
_PROJECTION_RHO = 1e30
# The ρ at which a group's power is shared out, in units of its typical price over its size.
_SHARING_RHO = 1e3
_SHARING_STEPS = 6
_SHARING_TOLERANCE = 1e-7


class DeviceProx(ProximalOperator):
    """A proximal operator that tries the method that `solver` names, and then the other one."""

    def __init__(self, device: Device, name: str, solver: Solver) -> None:
        self._device, self._name, self._solver = device, name, solver
        self._screener: Screener | None = None
        if isinstance(device, Committable):
            self._first = self._latest = CommitmentProx(device, name, lambda convex: DeviceProx(convex, name, solver))
            self.prox = self._first.prox
            return
        self._direct = device.direct_prox()
        self._first = self._latest = self._direct if self._direct and solver == "direct" else self._cvxpy

    @cached_property
    def _cvxpy(self) -> ProximalOperator:
        """The operator that solves the model. It is made only when needed, since cvxpy is slow to import."""
        from .cvxpy_prox import CvxpyProx

        return CvxpyProx(self._device, prefer_ecos=self._solver == "ecos")

    def screener(self, slots: int) -> Screener:
        """Return the screener of the device's commitments, which remembers its work from one round to the next."""
        self._screener = self._screener or Screener(self._device, slots)
        return self._screener

    def try_prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the plan from the first method that succeeds, or raise the last one's error."""
        self._latest = self._first
        try:
            return self._first.prox(target, parameters)
        except (ProxFailed, ArithmeticError):
            other = self._cvxpy if self._first is self._direct else self._direct
            if other is None:
                raise
        self._latest = other
        return other.prox(target, parameters)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the plan that minimises cost + ρ/2·‖plan − target‖². Raise RunError if no method can."""
        try:
            plan = self.try_prox(target, parameters)
            self.settling_weight = self._latest.settling_weight
            return plan
        except (ProxFailed, ArithmeticError):
            raise RunError(f"{self._name}: no solver could solve its turn accurately") from None

    def final_prox(self, target: Row, rho: float, choices: bytes = b"") -> Row:
        """Repeat the last step, with a tie-break if storage could otherwise charge and discharge at once for free.

        A projection is blind to costs, so a group of devices then shares out the projected power at the least cost.
        """
        plan = self._settled_prox(target, rho, choices)
        if rho >= _PROJECTION_RHO and len(self._device.members()) > 1 and not self._share_out(plan):
            return self._settled_prox(target, rho, choices)
        return plan

    def _share_out(self, plan: Row) -> bool:
        """Make the cheapest way of giving `plan` the latest plan, and return whether that succeeded.

        This is the method of multipliers: each step moves the target by what the last one missed. Most take two steps.
        """
        size, choices = self._device.size, self.latest_choices
        details = self.details(plan.power)
        flowed = sum(float(np.abs(details[f"{name}/power"]).sum()) for name in self._device.members())
        cost = abs(self.cost(plan.power))
        price = cost / flowed if cost and flowed > _SHARING_TOLERANCE * size else 1.0
        target = plan.power
        with suppress(RunError):
            for _ in range(_SHARING_STEPS):
                found = self._settled_prox(Row(target, plan.reserve), _SHARING_RHO * price / size, choices)
                misses = [
                    own - new for own, new in zip(plan, found, strict=True) if own is not None and new is not None
                ]
                if np.abs(misses).max() <= _SHARING_TOLERANCE * size:
                    return True
                target = target + misses[0]
        return False

    def _settled_prox(self, target: Row, rho: float, choices: bytes) -> Row:
        parameters = ProxParameters(rho, rho, mode="hold", choices=choices)
        plan = self.prox(target, parameters)
        if weight := self._latest.settling_weight:
            return self.prox(target, parameters._replace(tie_break=weight * rho, choices=self.latest_choices))
        return plan

    @property
    def latest_choices(self) -> bytes:
        """The commitment behind the latest plan. It is empty for a convex device."""
        return self._latest.choices

    def cost(self, power: Array) -> float:
        """Return the cost of the latest plan, from the method that found it."""
        return self._latest.cost(power)

    def details(self, power: Array) -> dict[str, Array]:
        """Return the series behind the latest plan, from the method that found it."""
        return self._latest.details(power)
