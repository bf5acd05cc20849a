"""The result of a run, as result.json holds it, and each LC's own part of it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeVar

import msgspec
from msgspec import Struct

from ..errors import CaseError
from ..files import make_folder, read_bytes, round_off, write_atomically, write_csv
from ..horizon import Horizon
from ..settings import Units
from ..validation import Versioned, require_format
from .notebook_views import NotebookViews
from .verification import Verification

T = TypeVar("T")

RESULT_FORMAT = 1
RESULT_FILE = "result.json"
SCHEDULES_FOLDER = "agents"
# Losses and retries can be countless, and must not crowd out the rarer events.
MAX_FREQUENT_EVENTS = 20_000
MAX_EVENTS = 100_000
MAX_PRINTED_WARNINGS = 20
_SHARED_COLUMNS = ("slot", "start", "fixed_load", "price", "reserve_price", "imbalance", "unserved")
_SCHEDULE_PATTERNS = ("*", f"{SCHEDULES_FOLDER}/*", f"{SCHEDULES_FOLDER}/*/*")

Status = Literal["optimal", "feasible", "balanced", "infeasible", "not_converged", "degraded"]
EXIT_CODES: dict[Status, int] = {
    "optimal": 0,
    "feasible": 0,
    "balanced": 0,
    "infeasible": 3,
    "not_converged": 4,
    "degraded": 5,
}
_EXIT_VERIFICATION_FAILED = 1
FAILURES: tuple[Status, ...] = ("infeasible", "not_converged")
"""The statuses with which the plans do not balance."""
EventKind = Literal["loss", "retry", "silent", "back", "lost", "restart", "refused", "resumed", "fallback"]


class Iteration(Struct, frozen=True):
    """The state of ADMM after one iteration: a row of a result's `trace`, and what an observer is called with.

    Attributes:
        iteration: Its number.
        seconds: The time since the coordinator started.
        method: The update order or method in use.
        rho: The penalty parameter ρ.
        imbalance: The 2-norm, over the slots, of supply minus demand. It is the paper's ξ.
        price_gap: The largest gap |μᵢ − π| between an LC's marginal cost and the price, if every μᵢ is known.
        net_cost: Cost minus utility of the present plans, if the LCs share their costs.
    """

    iteration: int
    seconds: float
    method: str
    rho: float
    imbalance: float
    price_gap: float | None
    net_cost: float | None


class Notice(Struct, frozen=True):
    """A message for whoever watches a run, such as that an LC was lost. An observer is called with it."""

    text: str


Observer = Callable[[Iteration | Notice], None]
"""A function that is told of a run's progress as it happens."""


class Event(Struct, frozen=True):
    """Something that happened between the coordinator and the LC named `agent`, such as a retry or an outage."""

    seconds: float
    iteration: int
    agent: str
    kind: EventKind


class LinkCounts(Struct):
    """The traffic between the coordinator and one LC, both ways, as the coordinator saw it."""

    messages: int = 0
    bytes: int = 0
    retries: int = 0
    outages: int = 0
    restarts: int = 0

    def __add__(self, other: "LinkCounts") -> "LinkCounts":
        return LinkCounts(*(getattr(self, key) + getattr(other, key) for key in self.__struct_fields__))


class Result(NotebookViews, Struct, kw_only=True, dict=True):
    """The schedule that a run found, and how the run ended. Read `status` before you use the schedule.

    `to_frame`, `plot` and `report` show the schedule, and `save` stores it for `load_result`. A list of numbers has a
    value for each slot, and a dictionary has an entry for each LC.

    Attributes:
        status: "optimal"; "feasible", within `gap` of the optimum; "balanced", by the paper's stopping rule;
            "degraded", the best schedule around `lost_agents`; or, with plans that do not balance, "infeasible" or
            "not_converged".
        message: The outcome in words.
        iterations: The number of ADMM iterations.
        net_cost: Cost minus utility over the horizon, with the cost of lost load. None unless the LCs share it.
        price: The cost of one more unit of energy.
        reserve_price: The cost of one more unit of spinning reserve.
        imbalance: Supply minus the demand that is served.
        power: Each LC's power, positive where it supplies the microgrid. A masked run knows only `total_power`.
        reserve: The reserve of each LC that offers any.
        cost: Each LC's cost minus utility, or None if it does not share it.
        on: The commitment of each LC that has one. For a one-way device, true means that it supplies the microgrid.
        gap: With commitments, no schedule is cheaper by more than this much money. None if there is no such bound.
        unserved: The fixed load that is shed at `lost_load_price`.
        warnings: What to know about the input and the run.
        lost_agents: The LCs that were lost.
        unconfirmed_agents: The LCs that did not acknowledge the final schedule.
        horizon, units, fixed_load, spinning_reserve: As grid.toml gave them.
        method: The update order in use at the end, or "masked", or "central".
        run_id: The identifier that the LCs' own files share with this result.
        seconds: The time since the coordinator started, which is simulated if `virtual_clock` is true.
        traffic, links: The messages, bytes, retries, outages and restarts, in all and by LC.
        dropped_messages: The number of malformed messages.
        trace: An `Iteration` for each iteration.
        events: The losses, retries, outages and restarts.
        verification: The findings of `verify`, if it was asked for.
        format: The version of the stored format.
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
        # A stored result need not have `unserved`.
        self.unserved = self.unserved or [0.0] * len(self.fixed_load)

    def __repr__(self) -> str:
        cost = "" if self.net_cost is None else f", net cost {self.net_cost:.6g} {self.units.money}".rstrip()
        size = f"{len(self.names):,} LCs, {self.horizon.slots:,} slots, {self.iterations:,} iterations"
        return f"<Result {self.status}{cost}: {size}, {len(self.warnings):,} warnings>"

    def __reduce__(self) -> tuple:
        """Return the recipe for a copy or a pickle, which keeps the LCs' schedules too."""
        return (*Struct.__reduce__(self), {"schedules": self.schedules})

    @property
    def exit_code(self) -> int:
        """The exit code of a command that ends with this result: that of `status`, or 1 if verification failed."""
        if self.verification is not None and self.verification.failed:
            return _EXIT_VERIFICATION_FAILED
        return EXIT_CODES[self.status]

    @property
    def is_masked(self) -> bool:
        """Whether the run was masked, so that the coordinator learned only sums over the LCs."""
        return self.method == "masked"

    @property
    def names(self) -> list[str]:
        """The names of the LCs."""
        return list(dict.fromkeys([*self.links, *self.lost_agents]) if self.is_masked else self.power)

    @property
    def total_power(self) -> list[float]:
        """The power of all LCs together in each slot, which even a masked result knows."""
        parts = zip(self.fixed_load, self.unserved, self.imbalance, strict=True)
        return [load - unserved + imbalance for load, unserved, imbalance in parts]

    @cached_property
    def schedules(self) -> "dict[str, AgentSchedule]":
        """Each LC's own output, where that is at hand. It is private to the LC, so result.json never holds it."""
        folder = self.__dict__.get("_folder")
        return read_schedules(folder, self)[0] if folder else {}

    @property
    def charge(self) -> dict[str, list[float]]:
        """The energy in each storage device at the end of each slot, by name, or by `site/device` within a site.

        It comes from `schedules`, so it has only the LCs whose own output is at hand.
        """
        return stored_energy({name: schedule.distinct_details for name, schedule in self.schedules.items()})

    def take_schedules(self, by_agent: "Mapping[str, AgentSchedule]", observer: Observer = lambda _: None) -> None:
        """Attach the LCs' own schedules, after a run on one machine.

        Their warnings join the result's. A masked result must not keep them, so they go to `observer` instead.
        """
        self.schedules = {name: by_agent[name] for name in self.names if name in by_agent}
        texts = [f"{name}: {text}" for name, schedule in self.schedules.items() for text in schedule.warnings]
        if not self.is_masked:
            self.warnings += texts
            return
        for text in texts[:MAX_PRINTED_WARNINGS]:
            observer(Notice(f"warning: {text}"))
        if len(texts) > MAX_PRINTED_WARNINGS:
            observer(Notice(f"and {len(texts) - MAX_PRINTED_WARNINGS} more warnings, in the LCs' own files"))

    def save(self, folder: str | Path) -> None:
        """Write schedule.csv, trace.csv and, last, result.json into `folder`, which is made if need be."""
        folder = Path(folder)
        make_folder(folder)
        power = {"all_lcs": self.total_power} if self.is_masked else self.power
        by_lc = [(f"{name}/power" if name in _SHARED_COLUMNS else name, values) for name, values in power.items()]
        columns: list[tuple[str, list]] = [("fixed_load", self.fixed_load), *by_lc, ("price", self.price)]
        columns += [("reserve_price", self.reserve_price), ("imbalance", self.imbalance)]
        if any(self.unserved):
            columns.append(("unserved", self.unserved))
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
        # The short names come after all other details, so that no column of the CSV file moves.
        short = {name: list(self.details[key]) for name, key in _short_names(self.details).items()}
        self.details = self.details | {name: values for name, values in short.items() if name not in self.details}

    @property
    def distinct_details(self) -> dict[str, list[float]]:
        """The `details` with each series once, without the short names that a site of one device also gives."""
        repeated = _short_names(self.details)
        return {key: values for key, values in self.details.items() if key not in repeated}

    def save(self, folder: Path, *, durable: bool = False) -> None:
        """Write NAME.schedule.csv and NAME.schedule.json into `folder`. `durable` waits for the disk."""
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
    """Return the LCs' schedules beside a result, and the paths of those that are damaged or of another run."""
    found: dict[str, AgentSchedule] = {}
    unused = []
    names = set(result.names)
    for path in sorted(path for pattern in _SCHEDULE_PATTERNS for path in folder.glob(f"{pattern}.schedule.json")):
        try:
            schedule = msgspec.json.decode(read_bytes(path, 2**30), type=AgentSchedule)
        except (CaseError, msgspec.DecodeError, UnicodeDecodeError):
            unused.append(path)
            continue
        belongs = schedule.format == RESULT_FORMAT and schedule.run_id == result.run_id and schedule.name in names
        # Virtual-clock runs can share an id, so the plan and the price must match too.
        power = result.power.get(schedule.name, schedule.power)
        if belongs and schedule.power == power and schedule.price == result.price:
            found[schedule.name] = schedule
        else:
            unused.append(path)
    return {name: found[name] for name in result.names if name in found}, unused


def stored_energy(details: Mapping[str, Mapping[str, list]]) -> dict[str, list]:
    """Return the energy in each storage device, by its path, out of every LC's details."""
    paths = {f"{name}/{key}": values for name, series in details.items() for key, values in series.items()}
    return {path.removesuffix("/energy"): values for path, values in paths.items() if path.endswith("/energy")}


def is_zero_while_off(power: list[float], on: list[bool]) -> bool:
    """Return whether power is zero wherever `on` is false.

    That need not hold where `on` is the direction of a grid connection or of storage, or is only part of a site.
    """
    noise = 1e-6 * max(*map(abs, power), 1.0)
    return all(is_on or abs(value) <= noise for value, is_on in zip(power, on, strict=True))


def write_slot_table(path: Path, horizon: Horizon, columns: list[tuple[str, list[float]]]) -> None:
    """Write named columns as a CSV file with a row for each slot, after the slot's number and any start time."""
    table: list[list[object]] = [["slot", *range(1, horizon.slots + 1)]]
    if starts := horizon.slot_starts():
        table.append(["start", *(start.isoformat() for start in starts)])
    table += [[name, *map(round_off, values)] for name, values in columns]
    write_csv(path, zip(*table, strict=True))


def read_stored(path: Path, shape: type[T], known_format: int, noun: str) -> T:
    """Decode a stored JSON file as `shape`, or raise CaseError, in which `noun` says what it should have been."""
    data = read_bytes(path, 2**32)
    try:
        require_format(msgspec.json.decode(data, type=Versioned).format, known_format, path)
        return msgspec.json.decode(data, type=shape)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise CaseError.at(path, "", f"is not a whole {noun}: {error}") from None


def load_result(folder: str | Path) -> Result:
    """Return the `Result` that a run or `Result.save` stored in `folder`.

    The LCs' own schedules are read from the folder when first asked for. Raise CaseError if result.json is missing,
    damaged or of an unknown format.
    """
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
