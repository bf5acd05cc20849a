"""What the parties' ledgers hold of each slot."""

from msgspec import Struct

from ..casefile.results.result import Status


class AgentEntry(Struct, frozen=True, omit_defaults=True):
    power: float
    cost: float
    price: float
    details: dict[str, float]
    planned: bool = True
    """False where it had no plan made for this slot, and went by an earlier one."""
    warnings: list[str] = []


class GridEntry(Struct, frozen=True, omit_defaults=True):
    """`shed` is the fixed load that the plan leaves unserved at `lost_load_price`."""

    status: Status
    iterations: int
    fixed_load: float
    shed: float
    price: float
    warnings: list[str] = []
    details: dict[str, float] = {}
