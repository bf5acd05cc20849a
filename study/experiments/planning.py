"""The expansion of a study into its combinations of settings. Each is checked here, before any is run."""

import copy
import itertools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta
from msgspec.structs import replace

from ...agents.agent_file import AgentFile
from ...casefile.defaults import DEFAULT_SOLVER, Schedule, Solver
from ...casefile.errors import CaseError, did_you_mean
from ...casefile.horizon import Horizon
from ...casefile.party import PartyFile
from ...casefile.settings import AdmmSettings, NonNegative
from ...casefile.validation import Record, convert, plain_data
from ...protocol.faults import FaultPlan, Probability
from ...runtime.case import Case, open_case, set_dotted, shipped_cases
from ...runtime.options import find_config_file, plan_faults
from ..replaying.hindsight import Hindsight
from ..replaying.running import replay_span
from .inputs import Inputs, fingerprint
from .run_identity import CURRENT, FIRST_RELEASE, run_identity
from .study_file import REPLAY_KEYS, ReplayChoice, Study, as_text

T = TypeVar("T")
UNSET = "unset"
"""TOML has no null, so this word removes a key."""


class RunOptions(Record, frozen=True):
    """The settings of a study that say which case to run and how. Most are options of `solve`."""

    case: str
    clock: Literal["virtual", "real"] = "virtual"
    workers: Annotated[int, Meta(ge=1)] | None = None
    solver: Solver = DEFAULT_SOLVER
    schedule: Schedule | None = None
    masked: bool = False
    loss: Probability | None = None
    duplicate: Probability | None = None
    delay_ms: NonNegative | None = None
    faults: str | dict[str, Any] | None = None


@dataclass(frozen=True)
class Variant:
    """A case with a combination's changes applied.

    `problem` is a hash of the case without its `[admm]` table, so variants that differ only there share a central
    solve.
    """

    case: Case
    admm: AdmmSettings
    problem: str


@dataclass(frozen=True)
class Combination:
    """One value for each setting of a study, ready to run with any seed.

    `identity` is a hash of all that decides a run's outcome, except its seed. `former_identity` is the hash that the
    first release gave it.
    """

    settings: dict[str, Any]
    variant: Variant
    options: RunOptions
    faults: dict[str, Any]
    identity: str
    former_identity: str
    replay: ReplayChoice | None

    def run_key(self, seed: int) -> str:
        """Return the key under which the journal stores the run with this seed."""
        return f"{self.identity}/{seed}"


def plan_study(study: Study) -> tuple[list[Combination], Inputs]:
    """Return every combination of the study's settings, checked, and the files that were read for them."""
    planner = _Planner(study.path.parent)
    combinations = []
    for values in itertools.product(*study.varied.values()):
        chosen = dict(zip(study.varied, values, strict=True))
        try:
            combinations.append(planner.combine(study.held | chosen))
        except CaseError as error:
            where = ", ".join(f"{key} = {as_text(value)[:60]}" for key, value in chosen.items())
            cause = str(error).removeprefix(": ")
            raise CaseError.at(study.path, f"with {where}" if where else "", cause) from None
    return combinations, planner.inputs


class _Planner:
    """A builder of combinations, which reads and checks each file once, however many combinations share it."""

    def __init__(self, folder: Path) -> None:
        self.inputs = Inputs()
        self._folder = folder
        self._cache: dict[str, Any] = {}

    def combine(self, settings: dict[str, Any]) -> Combination:
        """Return the combination that these dotted settings describe, or raise CaseError."""
        given = {key: None if value == UNSET else value for key, value in settings.items()}
        if seed := next((key for key in ("seed", "seeds", "faults.seed") if key in given), None):
            raise CaseError(f"{seed}: give seeds at the top of the file, as in seeds = 20 or seeds = [3, 7]")
        replay_settings = {key.removeprefix("replay."): given.pop(key) for key in REPLAY_KEYS if key in given}
        replay = convert(plain_data(replay_settings, ""), ReplayChoice, "", "replay.") if replay_settings else None
        options = convert({key: value for key, value in given.items() if "." not in key}, RunOptions, "")
        base = self._cached(["case", options.case], lambda: self._open(options.case))
        faults = copy.deepcopy(self._cached(["faults", options.faults], lambda: self._faults(options)))
        changes = _route_settings(given, options, base.names, faults)
        variant_key = ["variant", options.case, changes, replay]
        variant = self._cached(variant_key, lambda: self._check(base.changed(changes), replay))
        faults = plain_data(faults, "faults")
        plan = plan_faults(variant.case.names, faults, options.loss, options.duplicate, options.delay_ms, seed=0)
        run = (variant.problem, variant.admm, plan, [options.clock, options.workers, options.solver], replay)
        identities = run_identity(CURRENT, *run), run_identity(FIRST_RELEASE, *run)
        return Combination(settings, variant, options, faults, *identities, replay)

    def _cached(self, what: Any, make: Callable[[], T]) -> T:
        """Return `make()`, which is called only the first time that `what` is seen."""
        key = fingerprint(what)
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def _open(self, name: str) -> Case:
        """Return the case beside the study file, or else the shipped one of that name, held in memory."""
        beside = self._folder / name
        # A folder of results may well be named after a shipped case.
        is_own = name not in shipped_cases() or os.path.exists(beside / "grid.toml")
        if is_own and not os.path.exists(beside):
            hint = did_you_mean(name, shipped_cases())
            raise CaseError(f"case: there is no {beside}, nor such a shipped case; {hint}")
        case = open_case(beside if is_own else name)
        return Case(self.inputs.hold(case.grid_file), tuple(map(self.inputs.hold, case.agent_files)))

    def _faults(self, options: RunOptions) -> dict[str, Any]:
        """Return the table of faults, which the study gives in place or by the name of a file."""
        if not isinstance(options.faults, str):
            return options.faults or {}
        beside = self._folder / options.faults
        is_own = os.path.isfile(beside) or beside.suffix
        return self.inputs.hold(PartyFile(beside if is_own else find_config_file(options.faults, "faults"))).read()

    def _check(self, changed: Case, replay: ReplayChoice | None) -> Variant:
        """Load every file of a changed case, so that any error shows now, and return the case as a Variant."""
        # A changed roster may name a file that the case did not.
        files = tuple(self.inputs.hold(file) if file.content is None else file for file in changed.agent_files)
        case = Case(changed.grid_file, files)
        horizon = _check_first_window(case, replay) if replay else case.grid.horizon

        def check_agent(file: PartyFile) -> str:
            if not replay:
                AgentFile(file).load(horizon)
            return fingerprint(self.inputs.identify(file))

        agents = [self._cached([str(file.path), file.content, horizon], partial(check_agent, file)) for file in files]
        grid = self.inputs.identify(case.grid_file)
        grid.pop("admm", None)
        return Variant(case, case.settings, fingerprint([grid, agents]))


def _check_first_window(case: Case, replay: ReplayChoice) -> Horizon:
    """Load the first window of a replay, so that any error shows now, and return its horizon."""
    try:
        span = replay_span(case, replay.start, replay.until, Path(), replay.cold)
    except CaseError as error:
        raise CaseError(re.sub("^--", "replay.", str(error))) from None
    past = Hindsight(case, replace(span, stop=span.first + 1))
    past.agents(span.first, {})
    return past.grid(span.first).horizon


def _route_settings(
    given: dict[str, Any], options: RunOptions, names: Sequence[str], faults: dict[str, Any]
) -> dict[str, Any]:
    """Return the changes that the settings make to a case with the LCs `names`, and apply the others to `faults`."""
    changes: dict[str, Any] = {}
    # A whole table is set before the keys inside it.
    for key in sorted((key for key in given if "." in key), key=lambda key: key.count(".")):
        owner, _, inner = key.partition(".")
        if owner == "faults" and (owner not in names or inner.split(".")[0] in FaultPlan.__struct_fields__):
            _set_fault(faults, inner, given[key])
        elif owner == "admm" and owner not in names:
            _add_change(changes, f"grid.{key}", given[key])
        elif any(key.startswith(f"{name}.") for name in ("grid", *names)):
            _add_change(changes, key, given[key])
        else:
            hint = did_you_mean(owner, ["admm", "faults", "grid", *names])
            raise CaseError(f"{key}: {options.case} has no LC {owner!r}; {hint}")
    if options.schedule:
        _add_change(changes, "grid.admm.schedule", options.schedule)
    if options.masked:
        if options.schedule == "gauss-seidel":
            raise CaseError('masked: cannot go with schedule = "gauss-seidel"')
        _add_change(changes, "grid.admm.masked", True)
    return changes


def _add_change(changes: dict[str, Any], key: str, value: Any) -> None:
    if key in changes:
        raise CaseError(f"{key}: this setting is given twice, under two names")
    # Later keys may be set inside it.
    changes[key] = copy.deepcopy(value)


def _set_fault(faults: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in the table of faults.

    A fault that is numbered one past the last is a new one, so a study needs no [faults] table to start from.
    """
    table, *steps = key.split(".")
    if table in ("link", "outage", "partition", "kill") and steps:
        listed = faults.setdefault(table, [])
        if not steps[0].isdecimal():
            raise CaseError(f"faults.{key}: number the {table}, as in faults.{table}.1.{'.'.join(steps)}")
        if isinstance(listed, list) and steps[0] == str(len(listed) + 1):
            listed.append({})
    set_dotted(faults, key, copy.deepcopy(value), "faults")
