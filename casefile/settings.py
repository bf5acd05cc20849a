"""The tables of grid.toml that tune and label a run."""

from typing import Annotated, Literal

from msgspec import Meta

from .defaults import DEFAULT_TURN_TIMEOUT, Schedule
from .validation import Record

Positive = Annotated[float, Meta(gt=0)]
NonNegative = Annotated[float, Meta(ge=0)]
Points = Annotated[list[tuple[float, float]], Meta(min_length=1)]


class Units(Record, frozen=True):
    """The `[units]` table: the names of the units of power and money. They label values and convert none."""

    power: str = ""
    money: str = ""

    @property
    def energy(self) -> str:
        """The unit of energy, such as "kWh", or "" if power has no unit."""
        return f"{self.power}h" if self.power else ""

    @property
    def price(self) -> str:
        """The unit of a price, such as "€/kWh", or "" if power or money has no unit."""
        return f"{self.money}/{self.energy}" if self.money and self.power else ""


class AdmmSettings(Record, frozen=True):
    """The `[admm]` table: how the coordinator runs ADMM. Times are in seconds."""

    schedule: Schedule = "gauss-seidel"
    """The update order."""
    rho: Annotated[float, Meta(ge=1e-15)] | None = None
    """The penalty parameter ρ. By default it is chosen automatically."""
    step: Positive | None = None
    """The step size ν of the price update. By default it is ρ."""
    stop: Literal["optimal", "paper"] = "optimal"
    """The stopping rule. The paper's asks only for balance, which does not prove optimality."""
    fallback: bool = True
    """Whether to change to the parallel update order if Gauss–Seidel stalls."""
    max_iterations: Annotated[int, Meta(ge=1)] = 5000
    time_limit: Positive = 3600.0
    join_timeout: Positive = 30.0
    """How long to wait for missing LCs, counted from the latest arrival."""
    outage_timeout: Positive = 10.0
    """How long an LC may be silent before it counts as lost."""
    turn_timeout: Positive = DEFAULT_TURN_TIMEOUT
    """How long an LC may be busy with loading or with one turn."""
    masked: bool = False
    effort: Annotated[float, Meta(gt=0, le=1000)] = 1.0
    """A factor on the length of the search over commitments."""
    seed: Annotated[int, Meta(ge=0)] = 0
    """The seed of that search."""
    on_outage: Literal["hold", "drop"] = "hold"
    """Whether a lost LC keeps its last plan, or is taken as switched off."""


class OperationSettings(Record, frozen=True):
    """The `[operation]` table: the coordinator's settings for live operation."""

    http: str | None = None
    token_file: str | None = None
    replan_seconds: Annotated[float, Meta(ge=0.05)] | None = None
    max_data_age: Positive | None = None
    min_replan_seconds: Annotated[float, Meta(ge=0.05)] = 5.0
    """The least time from the start of a plan to that of one which news has asked for."""


def labelled(quantity: str, unit: str) -> str:
    """Return a quantity's name with its unit in brackets, if it has one."""
    return f"{quantity} ({unit})" if unit else quantity
