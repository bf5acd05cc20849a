"""The tables of grid.toml that tune and label a run."""

from typing import Annotated, Literal

from msgspec import Meta

from .defaults import DEFAULT_TURN_TIMEOUT, Schedule
from .validation import Record

Positive = Annotated[float, Meta(gt=0)]
NonNegative = Annotated[float, Meta(ge=0)]
Points = Annotated[list[tuple[float, float]], Meta(min_length=1)]


class Units(Record, frozen=True):
    power: str = ""
    money: str = ""

    @property
    def energy(self) -> str:
        return f"{self.power}h" if self.power else ""

    @property
    def price(self) -> str:
        return f"{self.money}/{self.energy}" if self.money and self.power else ""


class AdmmSettings(Record, frozen=True):
    schedule: Schedule = "gauss-seidel"
    rho: Annotated[float, Meta(ge=1e-15)] | None = None
    step: Positive | None = None
    stop: Literal["optimal", "paper"] = "optimal"
    fallback: bool = True
    max_iterations: Annotated[int, Meta(ge=1)] = 5000
    time_limit: Positive = 3600.0
    join_timeout: Positive = 30.0
    outage_timeout: Positive = 10.0
    turn_timeout: Positive = DEFAULT_TURN_TIMEOUT
    masked: bool = False
    effort: Annotated[float, Meta(gt=0, le=1000)] = 1.0
    seed: Annotated[int, Meta(ge=0)] = 0
    on_outage: Literal["hold", "drop"] = "hold"


class OperationSettings(Record, frozen=True):
    """The coordinator's keys under `operate`."""

    http: str | None = None
    token_file: str | None = None
    replan_seconds: Annotated[float, Meta(ge=0.05)] | None = None
    max_data_age: Positive | None = None


def labelled(quantity: str, unit: str) -> str:
    return f"{quantity} ({unit})" if unit else quantity
