"""The options of a run: checking them, and applying them to the case."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from .. import configs
from ..casefile.defaults import SOLVERS, Schedule
from ..casefile.errors import CaseError
from ..casefile.files import read_toml
from ..casefile.validation import convert
from ..protocol.faults import FaultPlan, LinkRule, parse_faults
from .case import Case

T = TypeVar("T")
Faults = str | Path | Mapping[str, Any] | None


def check_options(solver: str, workers: int | None, inline: bool, keys: object) -> None:
    """Raise CaseError if the options are invalid, or do not go together."""
    if solver not in SOLVERS:
        raise CaseError(f"solver: must be {', '.join(SOLVERS[:-1])} or {SOLVERS[-1]}, not {solver!r}")
    if workers is not None and workers < 1:
        raise CaseError(f"workers: must be at least 1, not {workers}")
    if inline and keys:
        raise CaseError("--keys: an inline run has no sockets to secure")


def with_schedule(case: Case, schedule: Schedule | None, masked: bool) -> Case:
    """Return the case with the update order and masking of the options. No option turns the file's masking off."""
    if schedule == "gauss-seidel" and (masked or case.settings.masked):
        option = "--masked" if masked else f"{case.grid_file.path}: admm.masked"
        raise CaseError(f"{option}: cannot go with --schedule gauss-seidel, whose successive sums differ by one plan")
    changes = {key: value for key, value in (("grid.admm.schedule", schedule), ("grid.admm.masked", masked)) if value}
    return case.changed(changes) if changes else case


def find_config_file(name: str | Path, kind: str) -> Path:
    """Return the path of `name`, which is either a file or the name of one that ships under configs/`kind`."""
    shipped = {path.stem: path for path in (configs.FOLDER / kind).glob("*.toml")}
    if Path(name).is_file():
        return Path(name)
    if str(name) in shipped:
        return shipped[str(name)]
    raise CaseError.at(name, "", f"no such file; the shipped {kind} are {', '.join(sorted(shipped))}")


def plan_faults(
    roster: Sequence[str],
    faults: Faults = None,
    loss: float | None = None,
    duplicate: float | None = None,
    delay_ms: float | None = None,
    seed: int | None = None,
) -> FaultPlan:
    """Return the fault plan of a run. `faults` is a file or its contents, which the other arguments override."""
    if faults is None or isinstance(faults, Mapping):
        plan = parse_faults(faults or {}, "faults", roster)
    else:
        path = find_config_file(faults, "faults")
        plan = parse_faults(read_toml(path), path, roster)
        if not (plan.touches_links or plan.kill):
            raise CaseError.at(path, "", "holds no [[link]], [[outage]], [[partition]] or [[kill]]")
    rule = convert({"loss": loss, "duplicate": duplicate, "delay_ms": delay_ms}, LinkRule, "options")
    links = plan.link if rule == LinkRule() else [*plan.link, rule]
    return msgspec.structs.replace(plan, link=links, seed=plan.seed if seed is None else int(seed))


def group_by_process(items: Sequence[T], workers: int | None) -> list[list[T]]:
    """Split `items` evenly among `workers`. Consecutive LCs stay together, so that their turns share a message."""
    count = min(workers or len(items), len(items))
    return [list(items[len(items) * index // count : len(items) * (index + 1) // count]) for index in range(count)]
