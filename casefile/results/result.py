"""What a run found, as result.json holds it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeVar

import msgspec
from msgspec import Struct

from ..errors import CaseError
from ..files import make_folder, read_bytes, tidy, write_atomically, write_csv
from ..horizon import Horizon
from ..settings import Units
from ..validation import Versioned, require_format
from .notebook_views import NotebookViews
from .verification import Verification

T = TypeVar("T")

RESULT_FORMAT = 1
RESULT_FILE, SCHEDULES_FOLDER = "result.json", "agents"
# Losses and retries can be countless, and must not crowd out the rarer events.
MAX_FREQUENT_EVENTS, MAX_EVENTS = 20_000, 100_000
MOST_SHOWN_WARNINGS = 20
_SHARED_COLUMNS = ("slot", "start", "fixed_load", "price", "reserve_price", "imbalance", "unserved")
_SCHEDULE_PLACES = ("*", f"{SCHEDULES_FOLDER}/*", f"{SCHEDULES_FOLDER}/*/*")

Status = Literal["optimal", "feasible", "balanced", "infeasible", "not_converged", "degraded"]
EXIT_CODES: dict[Status, int] = {
    "optimal": 0,
    "feasible": 0,
    "balanced": 0,
    "infeasible": 3,
    "not_converged": 4,
    "degraded": 5,
}
_FAILED_VERIFICATION = 1
FAILURES: tuple[Status, ...] = ("infeasible", "not_converged")
"""With these the plans do not balance."""
EventKind = Literal["loss", "retry", "silent", "back", "lost", "restart", "refused", "resumed", "fallback"]


class Iteration(Struct, frozen=True):
    """One row of the trace. `imbalance` is the paper's ξ; `price_gap` is the worst |μᵢ − π|, if every μᵢ is known."""

    iteration: int
    seconds: float
    method: str
    rho: float
    imbalance: float
    price_gap: float | None
    net_cost: float | None


class Notice(Struct, frozen=True):
    """Something that whoever watches a run should be told."""

    text: str


Observer = Callable[[Iteration | Notice], None]


class Event(Struct, frozen=True):
    seconds: float
    iteration: int
    agent: str
    kind: EventKind


class LinkCounts(Struct):
    """Traffic between the coordinator and one LC, both ways, as the coordinator saw it."""

    messages: int = 0
    bytes: int = 0
    retries: int = 0
    outages: int = 0
    restarts: int = 0

    def __add__(self, other: "LinkCounts") -> "LinkCounts":
        return LinkCounts(*(getattr(self, key) + getattr(other, key) for key in self.__struct_fields__))


class Result(NotebookViews, Struct, kw_only=True, dict=True):
    """A plan, and how the run that made it ended. Read `status` before you use the plan.

    `power` has a list for each LC, with a value for each slot, positive where it supplies the microgrid. `price` is the
    cost of one more unit of energy in each slot, and `charge` what each store holds at the slot's end. `to_frame`,
    `plot` and `report` show the plan, and `save` stores it for `load_result`.
    """

    format: int = RESULT_FORMAT
    status: Status
    message: str
    iterations: int
    net_cost: float | None
    price: list[float]
    reserve_price: list[float]
    imbalance: list[float]
    power: dict[str, list[float]]
    reserve: dict[str, list[float]]
    cost: dict[str, float | None]
    on: dict[str, list[bool]] = {}
    gap: float | None = None
    unserved: list[float] = []
    warnings: list[str] = []
    lost_agents: list[str] = []
    unconfirmed_agents: list[str] = []
    horizon: Horizon
    units: Units
    fixed_load: list[float]
    spinning_reserve: list[float]
    method: str
    run_id: str = ""
    seconds: float
    virtual_clock: bool = False
    traffic: LinkCounts = msgspec.field(default_factory=LinkCounts)
    links: dict[str, LinkCounts] = {}
    dropped_messages: int = 0
    trace: list[Iteration] = []
    events: list[Event] = []
    verification: Verification | None = None

    def __post_init__(self) -> None:
        # Results were once stored without it.
        self.unserved = self.unserved or [0.0] * len(self.fixed_load)

    def __repr__(self) -> str:
        cost = "" if self.net_cost is None else f", net cost {self.net_cost:.6g} {self.units.money}".rstrip()
        size = f"{len(self.names):,} LCs, {self.horizon.slots:,} slots, {self.iterations:,} iterations"
        return f"<Result {self.status}{cost}: {size}, {len(self.warnings):,} warnings>"

    def __reduce__(self) -> tuple:
        """So that a copy or a pickle keeps the LCs' schedules."""
        return (*Struct.__reduce__(self), {"schedules": self.schedules})

    @property
    def exit_code(self) -> int:
        if self.verification is not None and self.verification.failed:
            return _FAILED_VERIFICATION
        return EXIT_CODES[self.status]

    @property
    def is_masked(self) -> bool:
        return self.method == "masked"

    @property
    def names(self) -> list[str]:
        """Of the LCs."""
        return list(dict.fromkeys([*self.links, *self.lost_agents]) if self.is_masked else self.power)

    @property
    def total_power(self) -> list[float]:
        """Of all LCs together, which even a masked result knows."""
        parts = zip(self.fixed_load, self.unserved, self.imbalance, strict=True)
        return [load - unserved + imbalance for load, unserved, imbalance in parts]

    @cached_property
    def schedules(self) -> "dict[str, AgentSchedule]":
        """Each LC's own output, where that is at hand. It is private to the LC, so result.json never holds it."""
        folder = self.__dict__.get("_folder")
        return read_schedules(folder, self)[0] if folder else {}

    @property
    def charge(self) -> dict[str, list[float]]:
        """The energy in each store, as `site/device` within a site."""
        return charges({name: schedule.distinct_details for name, schedule in self.schedules.items()})

    def take_schedules(self, by_agent: "Mapping[str, AgentSchedule]", observer: Observer = lambda news: None) -> None:
        """For a run on one machine. The LCs' warnings join the result's, unless it is masked and must not keep them."""
        self.schedules = {name: by_agent[name] for name in self.names if name in by_agent}
        texts = [f"{name}: {text}" for name, schedule in self.schedules.items() for text in schedule.warnings]
        if not self.is_masked:
            self.warnings += texts
            return
        for text in texts[:MOST_SHOWN_WARNINGS]:
            observer(Notice(f"warning: {text}"))
        if len(texts) > MOST_SHOWN_WARNINGS:
            observer(Notice(f"and {len(texts) - MOST_SHOWN_WARNINGS} more warnings, in the LCs' own files"))

    def save(self, folder: str | Path) -> None:
        """Write result.json, last, and its tables as CSV."""
        folder = Path(folder)
        make_folder(folder)
        power = {"all_lcs": self.total_power} if self.is_masked else self.power
        own = [(f"{name}/power" if name in _SHARED_COLUMNS else name, values) for name, values in power.items()]
        columns: list[tuple[str, list]] = [("fixed_load", self.fixed_load), *own, ("price", self.price)]
        columns += [("reserve_price", self.reserve_price), ("imbalance", self.imbalance)]
        columns += [("unserved", self.unserved)] if any(self.unserved) else []
        columns += [(f"{name}/on", [*map(int, on)]) for name, on in self.on.items()]
        write_slot_table(folder / "schedule.csv", self.horizon, columns)
        write_csv(folder / "trace.csv", [Iteration.__struct_fields__, *map(msgspec.structs.astuple, self.trace)])
        write_atomically(folder / RESULT_FILE, msgspec.json.encode(self) + b"\n", durable=True)


class AgentSchedule(Struct, kw_only=True):
    """One LC's part of a result, with what only that LC knows, such as a battery's charge."""

    format: int = RESULT_FORMAT
    name: str
    kind: str
    status: Status
    run_id: str
    horizon: Horizon
    power: list[float]
    reserve: list[float]
    price: list[float]
    reserve_price: list[float]
    cost: float
    details: dict[str, list[float]]
    warnings: list[str] = []

    def __post_init__(self) -> None:
        # After all other details, so that no column of the CSV file moves.
        short = {name: list(self.details[key]) for name, key in _short_names(self.details).items()}
        self.details = self.details | {name: values for name, values in short.items() if name not in self.details}

    @property
    def distinct_details(self) -> dict[str, list[float]]:
        """Each series once: `details` without the short names that a site of one device also gives."""
        repeated = _short_names(self.details)
        return {key: values for key, values in self.details.items() if key not in repeated}

    def save(self, folder: Path, *, durable: bool = False) -> None:
        columns = [(key, getattr(self, key)) for key in ("power", "reserve", "price", "reserve_price")]
        taken = {"slot", "start", *dict(columns)}
        columns += [(f"details/{key}" if key in taken else key, values) for key, values in self.details.items()]
        write_slot_table(folder / f"{self.name}.schedule.csv", self.horizon, columns)
        write_atomically(folder / f"{self.name}.schedule.json", msgspec.json.encode(self) + b"\n", durable=durable)


def _short_names(details: Mapping[str, object]) -> dict[str, str]:
    """For a site of one device, map names such as `output_p5` to their full ones, such as `farms/output_p5`."""
    members = [key.removesuffix("power") for key in details if key.endswith("/power")]
    innermost = max(members, key=len, default="")
    if not members or not all(innermost.startswith(member) for member in members):
        return {}
    full_names = [key for key in details if key.startswith(innermost) and key != f"{innermost}power"]
    return {key.removeprefix(innermost): key for key in full_names}


def read_schedules(folder: Path, result: Result) -> tuple[dict[str, AgentSchedule], list[Path]]:
    """The LCs' files beside a result, and the paths of those that are damaged or belong to another run."""
    found: dict[str, AgentSchedule] = {}
    unused, names = [], set(result.names)
    for path in sorted(path for place in _SCHEDULE_PLACES for path in folder.glob(f"{place}.schedule.json")):
        try:
            own = msgspec.json.decode(read_bytes(path, 2**30), type=AgentSchedule)
        except (CaseError, msgspec.DecodeError, UnicodeDecodeError):
            unused.append(path)
            continue
        belongs = (own.format, own.run_id) == (RESULT_FORMAT, result.run_id) and own.name in names
        # Virtual-clock runs can share an id, so the plan and the price must match too.
        if belongs and (own.power, own.price) == (result.power.get(own.name, own.power), result.price):
            found[own.name] = own
        else:
            unused.append(path)
    return {name: found[name] for name in result.names if name in found}, unused


def charges(details: Mapping[str, Mapping[str, list]]) -> dict[str, list]:
    """Each store's charge, out of every LC's details."""
    paths = {f"{name}/{key}": values for name, own in details.items() for key, values in own.items()}
    return {path.removesuffix("/energy"): values for path, values in paths.items() if path.endswith("/energy")}


def rests_while_off(power: list[float], on: list[bool]) -> bool:
    """Not so where `on` is the direction of a tie or a store, or only part of a site."""
    noise = 1e-6 * max(*map(abs, power), 1.0)
    return all(is_on or abs(value) <= noise for value, is_on in zip(power, on, strict=True))


def write_slot_table(path: Path, horizon: Horizon, columns: list[tuple[str, list[float]]]) -> None:
    table: list[list[object]] = [["slot", *range(1, horizon.slots + 1)]]
    if starts := horizon.slot_starts():
        table.append(["start", *(start.isoformat() for start in starts)])
    table += [[name, *map(tidy, values)] for name, values in columns]
    write_csv(path, zip(*table, strict=True))


def read_stored(path: Path, shape: type[T], known_format: int, noun: str) -> T:
    data = read_bytes(path, 2**32)
    try:
        require_format(msgspec.json.decode(data, type=Versioned).format, known_format, path)
        return msgspec.json.decode(data, type=shape)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise CaseError.at(path, "", f"is not a whole {noun}: {error}") from None


def load_result(folder: str | Path) -> Result:
    """Read the result.json in a folder."""
    path = Path(folder) / RESULT_FILE
    result = read_stored(path, Result, RESULT_FORMAT, "result")
    if not result.horizon.is_valid():
        raise CaseError.at(path, "horizon", "is not a possible horizon")
    series = [result.price, result.reserve_price, result.imbalance, result.fixed_load, result.spinning_reserve]
    series += [result.unserved, *result.power.values(), *result.reserve.values()]
    if any(len(values) != result.horizon.slots for values in [*series, *result.on.values()]):
        raise CaseError.at(path, "", f"is not a whole result: a series does not have {result.horizon.slots} values")
    vars(result)["_folder"] = path.parent.absolute()
    return result
