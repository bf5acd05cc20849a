"""What a replay found, as replay.json holds it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from ..errors import CaseError
from ..files import make_folder, write_atomically
from ..horizon import Horizon
from ..settings import Units
from .notebook_views import NotebookViews
from .result import Status, charges, read_stored, write_slot_table
from .verification import Verification

REPLAY_FORMAT = 1
REPLAY_FILE, SLOTS_FILE = "replay.json", "replay.csv"
BASELINE_NAMES = {"no_control": "no control", "simple_rule": "simple rule", "perfect_foresight": "perfect foresight"}


class Replay(NotebookViews, Struct, kw_only=True):
    """What was carried out over a span, and what that cost. Every list has a value for each slot of `horizon`."""

    format: int = REPLAY_FORMAT
    horizon: Horizon
    window_slots: int
    units: Units
    net_cost: float
    iterations: int
    statuses: dict[Status, int]
    warnings: list[str]
    kinds: dict[str, str]
    power: dict[str, list[float]]
    cost: dict[str, list[float]]
    details: dict[str, dict[str, list[float | None]]]
    fixed_load: list[float]
    unserved: list[float]
    surplus: list[float]
    unserved_cost: list[float]
    price: list[float]
    status: list[Status]
    slot_iterations: list[int]
    baselines: dict[str, float | None] = {}
    baseline_unserved: dict[str, float] = {}
    """The energy that each known baseline leaves unserved, of the fixed load and of loads' needs."""
    member_kinds: dict[str, str] = {}
    """Of the devices within sites, by `site/device`."""
    store_ratings: dict[str, dict[str, float]] = {}
    seconds: float = 0.0
    verification: Verification | None = None

    def __repr__(self) -> str:
        cost = f"net cost {self.net_cost:.6g} {self.units.money}".rstrip()
        statuses = ", ".join(f"{count:,} {status}" for status, count in self.statuses.items())
        return f"<Replay of {self.horizon.slots:,} slots, {cost}: {statuses}, {len(self.warnings):,} warnings>"

    @property
    def charge(self) -> dict[str, list[float]]:
        """The energy in each store, as `site/device` within a site."""
        return charges(self.details)

    def save(self, folder: str | Path) -> None:
        """Write replay.csv, and then replay.json."""
        make_folder(folder := Path(folder))
        columns: list[tuple[str, list]] = [("status", self.status), ("iterations", self.slot_iterations)]
        columns += [
            (key, getattr(self, key)) for key in ("price", "fixed_load", "unserved", "surplus", "unserved_cost")
        ]
        for name, power in self.power.items():
            own = {"power": power, "cost": self.cost[name], **self.details[name]}
            columns += [(f"{name}/{key}", values) for key, values in own.items()]
        write_slot_table(folder / SLOTS_FILE, self.horizon, columns)
        write_atomically(folder / REPLAY_FILE, msgspec.json.encode(self) + b"\n", durable=True)


def member_tables(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """Of the devices within sites, by `site/device`, from the LCs' checked tables."""
    members = {f"{name}/{own['name']}": own for name, table in tables.items() for own in table.get("devices", ())}
    return members | member_tables(members) if members else {}


def member_kinds(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    return {name: table["kind"] for name, table in member_tables(tables).items()}


def load_replay(folder: str | Path) -> Replay:
    """Read the replay.json in a folder."""
    path = Path(folder) / REPLAY_FILE
    replay = read_stored(path, Replay, REPLAY_FORMAT, "replay")
    series = [replay.fixed_load, replay.unserved, replay.surplus, replay.unserved_cost, replay.price, replay.status]
    series += [
        *replay.power.values(),
        *replay.cost.values(),
        *(v for own in replay.details.values() for v in own.values()),
    ]
    horizon = replay.horizon
    if not (horizon.start and horizon.slots > 0 and msgspec.structs.replace(horizon, slots=1).is_valid()):
        raise CaseError.at(path, "horizon", "is not a possible horizon")
    if any(len(values) != replay.horizon.slots for values in series):
        raise CaseError.at(path, "", f"is not a whole replay: a series does not have {replay.horizon.slots} values")
    return replay
