"""The reader of a study file, which says which settings are fixed, which vary, and with which seeds they run."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from ...casefile.errors import CaseError, did_you_mean
from ...casefile.files import read_toml
from ...casefile.validation import Record, convert, plain_data, require_format
from ...runtime.options import find_config_file

STUDY_FORMAT = 1
MAX_RUNS = 100_000


class PlotChoice(Record, frozen=True):
    """The `[plot]` table: the varied settings for the x axis and for the lines, and labels for settings."""

    x: str | None = None
    lines: str | None = None
    labels: dict[str, Any] = {}


class ReplayChoice(Record, frozen=True):
    """The `[replay]` table, which makes each run a replay over this span."""

    until: str
    start: str | None = None
    cold: bool = False


REPLAY_KEYS = tuple(f"replay.{key}" for key in ReplayChoice.__struct_fields__)


class _StudyFile(Record, frozen=True):
    format: int
    title: str = ""
    case: str | None = None
    seeds: Annotated[int, Meta(ge=1)] | Annotated[list[Annotated[int, Meta(ge=0)]], Meta(min_length=1)] = 1
    faults: str | dict[str, Any] | None = None
    replay: dict[str, Any] | None = None
    set: dict[str, Any] = {}
    vary: dict[str, Any] = {}
    plot: PlotChoice = PlotChoice()


@dataclass(frozen=True)
class Study:
    """A checked study file. Settings are named by dotted keys.

    `held` has the one value of each fixed setting, and `varied` the values of the others. `x` and `lines` are the
    varied settings that the plot tells apart.
    """

    path: Path
    title: str
    held: dict[str, Any]
    varied: dict[str, list[Any]]
    seeds: list[int]
    x: str | None
    lines: str | None
    labels: dict[str, str]

    @property
    def replays(self) -> bool:
        """Whether the runs are replays, and not single solves."""
        return any(key in self.held or key in self.varied for key in REPLAY_KEYS)


def as_text(value: Any) -> str:
    """Return a setting's value as it is shown in tables and messages."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def read_study(name: str | Path) -> Study:
    """Read and check the study in the file `name`, or the shipped study of that name."""
    path = find_config_file(name, "studies")
    table = read_toml(path)
    require_format(table.get("format", STUDY_FORMAT), STUDY_FORMAT, path)
    file = convert(table, _StudyFile, path)
    top = [(key, value) for key, value in (("case", file.case), ("faults", file.faults)) if value is not None]
    for key, value in _flattened(file.replay or {}, "replay."):
        if key not in REPLAY_KEYS:
            raise CaseError.at(path, key, f"there is no such key; {did_you_mean(key, REPLAY_KEYS)}")
        top.append((key, value))
    held: dict[str, Any] = {}
    varied: dict[str, Any] = {}
    sections = ("", top, held), ("set.", _flattened(file.set), held), ("vary.", _flattened(file.vary), varied)
    for prefix, pairs, settings in sections:
        for key, value in pairs:
            if key in held or key in varied:
                raise CaseError.at(path, prefix + key, "this setting is given twice")
            # A replay's times may be TOML dates, which become text.
            settings[key] = plain_data(value, path, prefix + key) if key in REPLAY_KEYS else value
    if "case" not in held | varied:
        raise CaseError.at(path, "case", "this key is required, unless [vary] lists several cases")
    if file.replay is not None and "replay.until" not in held | varied:
        raise CaseError.at(path, "replay.until", "this key is required")
    for key, values in varied.items():
        if not isinstance(values, list) or not values:
            raise CaseError.at(path, f"vary.{key}", "must be a list of values; a single value belongs under [set]")
        _refuse_repeats(values, path, f"vary.{key}")
    seed_count = file.seeds if isinstance(file.seeds, int) else len(file.seeds)
    if (runs := seed_count * math.prod(map(len, varied.values()))) > MAX_RUNS:
        raise CaseError.at(path, "", f"its settings times its seeds make {runs:,} runs; the limit is {MAX_RUNS:,}")
    seeds = list(range(1, file.seeds + 1)) if isinstance(file.seeds, int) else file.seeds
    _refuse_repeats(seeds, path, "seeds")
    labels = {key: as_text(label) for key, label in _flattened(file.plot.labels)}
    x, lines = _plotted(file.plot, list(varied), labels, path)
    return Study(path, file.title or path.stem, held, varied, seeds, x, lines, labels)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key of a nested table, with its value.

    TOML reads `a.b = 1` as a table in a table. A table under a quoted key, `"a.b" = {…}`, is one value.
    """
    for key, value in table.items():
        if isinstance(value, dict) and value and "." not in key:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _refuse_repeats(values: list[Any], path: Path, key: str) -> None:
    seen = set()
    for value in values:
        comparable = value if type(value) in (int, float) else as_text(value)
        if comparable in seen:
            raise CaseError.at(path, key, f"lists {as_text(value)} twice")
        seen.add(comparable)


def _plotted(plot: PlotChoice, varied: list[str], labels: dict[str, str], path: Path) -> tuple[str | None, str | None]:
    """Return the settings for the plot's x axis and its lines. The first varied ones fill in for any not given."""
    for field, key in [("x", plot.x), ("lines", plot.lines), *(("labels", key) for key in labels)]:
        if key is not None and key not in varied:
            hint = f"; {did_you_mean(key, varied)}" if varied else ""
            raise CaseError.at(path, f"plot.{field}", f"{key!r} is not under [vary]{hint}")
    if plot.x is not None and plot.x == plot.lines:
        raise CaseError.at(path, "plot.lines", "must differ from plot.x")
    unused = (key for key in varied if key not in (plot.x, plot.lines))
    return plot.x or next(unused, None), plot.lines or next(unused, None)
