"""What every device offers. Power is injection into the bus, so a load's is negative."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..casefile.source import Array

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True)
class Model:
    """A device in cvxpy, in the case's units. `cost` is per hour, summed over the slots."""

    power: "cp.Expression"
    cost: Any
    constraints: list[Any]
    headroom: Any = None
    details: dict[str, Any] = field(default_factory=dict)


class Stepper(ABC):
    """Solves a device's turn. `cost` and `details` take the power that the latest `step` returned."""

    @abstractmethod
    def step(self, target: Array, rho: float, reserve_rho: float) -> Array:
        """argmin cost + ρ/2·‖plan − target‖². Where the grid needs reserve, both hold power, then reserve."""

    @abstractmethod
    def cost(self, power: Array) -> float:
        """Cost per hour, summed over the slots."""

    def details(self, power: Array) -> dict[str, Array]:
        return {}


class Device(ABC):
    kind: ClassVar[str]
    size: float
    """About the largest power that it can give or take, for scaling."""

    @abstractmethod
    def model(self, base: float) -> Model:
        """Variables and constraints are per-unit of `base`, which keeps solvers accurate in W as in MW."""

    def direct_stepper(self) -> Stepper | None:
        """A way to take a turn without cvxpy, if there is one."""
        return self if isinstance(self, Stepper) else None

    def members(self) -> dict[str, "Device"]:
        return {}


class PowerOnlyStepper(Stepper):
    """For a device that offers no reserve."""

    slots: int

    @abstractmethod
    def best_power(self, target: Array, rho: float) -> Array: ...

    def step(self, target: Array, rho: float, reserve_rho: float) -> Array:
        if len(target) == self.slots:
            return self.best_power(target, rho)
        plan = np.zeros(len(target))
        plan[: self.slots] = self.best_power(target[: self.slots], rho)
        return plan


def largest(*limits: Array | float) -> float:
    return max(float(np.abs(limit).max()) for limit in limits) or 1.0
