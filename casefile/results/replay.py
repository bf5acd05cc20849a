"""The result of a replay, as replay.json holds it."""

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
from .result import Status, read_stored, stored_energy, write_slot_table
from .verification import Verification

REPLAY_FORMAT = 1
REPLAY_FILE = "replay.json"
_GRID_SERIES = ("price", "fixed_load", "unserved", "surplus", "unserved_cost")
BASELINE_NAMES = {"no_control": "no control", "simple_rule": "simple rule", "perfect_foresight": "perfect foresight"}


class Replay(NotebookViews, Struct, kw_only=True):
    """What rolling dispatch executed over a span of recorded data, and what that cost.

    `to_frame`, `plot` and `report` show it, and `save` stores it for `load_replay`. Every list but `warnings` has a
    value for each slot of `horizon`.

    Attributes:
        horizon: The whole span.
        window_slots: The number of slots that each plan looked ahead.
        units: The units of grid.toml.
        net_cost: What the span cost, with its peak charges and lost load.
        iterations, slot_iterations: The ADMM iterations, in all and by slot.
        statuses, status: How many windows ended with each status, and the status of each. See `Result`.
        warnings: What to know about the input and the run.
        kinds, member_kinds: The kind of each LC, and of each device within a site, by `site/device`.
        power: Each LC's executed power, positive where it supplies the microgrid.
        cost: Each LC's cost. A peak is charged in the slot that raises it.
        details: Each LC's other series, such as the `energy` in storage, with None where a value is unknown.
        fixed_load, unserved, unserved_cost: The fixed load, the lost load, and the cost of the lost load.
        surplus: The supply that exceeded demand.
        price: The cost of one more unit of energy.
        baselines: The cost of the span under "no_control", "simple_rule" and "perfect_foresight", or None if unknown.
        baseline_unserved: The energy that each known baseline leaves unserved, of the fixed load and of loads' needs.
        store_ratings: By storage device, the capacity and energy limits that its file gives as single numbers.
        seconds: How long the replay took.
        verification: The findings of `verify`, if it was asked for.
        format: The version of the stored format.
    """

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
    member_kinds: dict[str, str] = {}
    store_ratings: dict[str, dict[str, float]] = {}
    seconds: float = 0.0
    verification: Verification | None = None

    def __repr__(self) -> str:
        cost = f"net cost {self.net_cost:.6g} {self.units.money}".rstrip()
        statuses = ", ".join(f"{count:,} {status}" for status, count in self.statuses.items())
        return f"<Replay of {self.horizon.slots:,} slots, {cost}: {statuses}, {len(self.warnings):,} warnings>"

    @property
    def charge(self) -> dict[str, list[float]]:
        """The energy in each storage device at the end of each slot, by name, or by `site/device` within a site."""
        return stored_energy(self.details)

    def save(self, folder: str | Path) -> None:
        """Write replay.csv and then replay.json into `folder`, which is made if need be."""
        folder = Path(folder)
        make_folder(folder)
        columns: list[tuple[str, list]] = [("status", self.status), ("iterations", self.slot_iterations)]
        columns += [(key, getattr(self, key)) for key in _GRID_SERIES]
        for name, power in self.power.items():
            series = {"power": power, "cost": self.cost[name], **self.details[name]}
            columns += [(f"{name}/{key}", values) for key, values in series.items()]
        write_slot_table(folder / "replay.csv", self.horizon, columns)
        write_atomically(folder / REPLAY_FILE, msgspec.json.encode(self) + b"\n", durable=True)


def member_tables(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """Return the table of each device within a site, by `site/device`, from the LCs' checked tables."""
    members = {f"{name}/{each['name']}": each for name, table in tables.items() for each in table.get("devices", ())}
    return members | member_tables(members) if members else {}


def member_kinds(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return the kind of each device within a site, by `site/device`."""
    return {name: table["kind"] for name, table in member_tables(tables).items()}


def load_replay(folder: str | Path) -> Replay:
    """Return the `Replay` that a replay or `Replay.save` stored in `folder`.

    Raise CaseError if replay.json is missing, damaged or of an unknown format.
    """
    path = Path(folder) / REPLAY_FILE
    replay = read_stored(path, Replay, REPLAY_FORMAT, "replay")
    series = [getattr(replay, key) for key in ("status", *_GRID_SERIES)]
    for by_name in (replay.power, replay.cost, *replay.details.values()):
        series += by_name.values()
    horizon = replay.horizon
    if not (horizon.start and horizon.slots > 0 and msgspec.structs.replace(horizon, slots=1).is_valid()):
        raise CaseError.at(path, "horizon", "is not a possible horizon")
    if any(len(values) != horizon.slots for values in series):
        raise CaseError.at(path, "", f"is not a whole replay: a series does not have {horizon.slots} values")
    return replay
