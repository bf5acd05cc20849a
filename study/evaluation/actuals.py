"""Measured output, consumption and prices, from the files that `evaluate --actuals` names."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from ...casefile.errors import CaseError, did_you_mean, format_list
from ...casefile.files import read_toml
from ...casefile.grid import Grid
from ...casefile.limits import MAX_MAGNITUDE
from ...casefile.tables.data_frame import load_frame
from ...casefile.tables.read import TableValues, read_history, read_matrix, read_series
from ...casefile.tables.spec import SeriesFile, TableFile, TimedFile
from ...casefile.tables.table import normalised
from ...casefile.tables.timestamps.time_columns import find_time_columns, words
from ...casefile.validation import convert

_INDEX_COLUMN_TITLES = (["slot"], ["step"], ["interval"], ["t"])


class ActualsFile(TimedFile, frozen=True, kw_only=True):
    """A table of measurements: a series if `column` is given or found, and otherwise a row per scenario."""

    column: str | None = None


class Measurables(NamedTuple):
    """The devices and prices that `--actuals` may name. `kinds` is the word for the devices in messages."""

    devices: list[str]
    prices: list[str]
    kinds: str

    @property
    def names(self) -> list[str]:
        """The names of the devices, and then those of the prices."""
        return self.devices + self.prices


def read_actuals(arguments: Sequence[str], known: Measurables, grid: Grid, each_day: bool) -> dict[str, TableValues]:
    """Read the measurements for each name that `arguments` cover, as a row per scenario and a column per slot.

    With `each_day`, every day of a series that covers the plan's slots is a scenario.
    """
    readings: dict[str, TableValues] = {}
    for argument in arguments:
        for name, (spec, folder) in _parse(argument, known).items():
            if name in readings:
                raise CaseError(f"--actuals: {name} is given twice")
            reading = readings[name] = _read(spec, folder, name, grid, each_day)
            if not np.abs(reading.values).max() <= MAX_MAGNITUDE:
                raise CaseError.at(folder / spec.file, "", f"values must lie within ±{MAX_MAGNITUDE:g}")
    return readings


def _parse(argument: str, known: Measurables) -> dict[str, tuple[ActualsFile, Path]]:
    """Return the file, and its folder, for each name in one argument of `--actuals`.

    The argument is `[LC=]FILE[#COLUMN]`, or a TOML file with a table for each LC. Names of LCs and files may hold = and
    # too.
    """
    names = known.names
    name = max((name for name in names if argument.startswith(f"{name}=")), key=len, default=None)
    file = argument if name is None else argument.removeprefix(f"{name}=")
    if name is None and file.lower().endswith(".toml"):
        return _parse_toml(Path(file), known)
    column = None
    if "#" in file and not Path(file).exists():
        file, _, column = file.rpartition("#")
    if name is None and "=" in file and not Path(file).exists():
        unknown = file.rpartition("=")[0]
        raise CaseError(f"--actuals: there is no {known.kinds} {unknown!r}; {did_you_mean(unknown, names)}")
    if name is None and len(known.devices) > 1:
        raise CaseError(
            f"--actuals: say whose these are, as in {names[0]}={argument}; the case has {format_list(names)}"
        )
    return {name or names[0]: (ActualsFile(file=file, column=column), Path())}


def _parse_toml(path: Path, known: Measurables) -> dict[str, tuple[ActualsFile, Path]]:
    specs = {}
    for name, table in read_toml(path).items():
        if name not in known.names:
            raise CaseError.at(path, name, f"there is no such {known.kinds}; {did_you_mean(name, known.names)}")
        if not isinstance(table, dict):
            raise CaseError.at(path, name, 'must be a table, such as { file = "meter.csv", column = "kW" }')
        specs[name] = convert(table, ActualsFile, path, f"{name}."), path.parent
    if not specs:
        raise CaseError.at(path, "", f'is empty; add a line such as "{known.names[0]}" = {{ file = "meter.csv" }}')
    return specs


def _read(spec: ActualsFile, folder: Path, name: str, grid: Grid, each_day: bool) -> TableValues:
    """Read one table as a matrix of scenarios, as one series, or as a series that is cut into days."""
    horizon = grid.horizon
    column = spec.column or _find_series(spec, folder, name, horizon.slots)
    if column is None:
        for key in TimedFile.__struct_fields__:
            if key not in TableFile.__struct_fields__ and getattr(spec, key):
                raise CaseError.at(folder / spec.file, key, "is a key of a series, so `column` is needed too")
        return read_matrix(spec, folder, horizon.slots)
    if not each_day:
        series = SeriesFile(**msgspec.structs.asdict(msgspec.structs.replace(spec, column=column)))
        reading = read_series(series, folder, horizon)
        wrong_units = reading.stated_units.warnings(name, grid.units) if reading.stated_units else []
        return TableValues(reading.values[None, :], reading.description, [*reading.warnings, *wrong_units])
    warnings: list[str] = []
    days = read_history(spec, folder, [column], horizon, warnings, grid.units)
    if not days:
        raise CaseError.at(folder / spec.file, "", "covers the plan's slots on no day")
    span = f"{len(days):,} days, {min(days):%Y-%m-%d %H:%M} to {max(days):%Y-%m-%d %H:%M} UTC"
    return TableValues(np.vstack(list(days.values())), f"{folder / spec.file}, column {column!r}, {span}", warnings)


def _find_series(spec: ActualsFile, folder: Path, name: str, slots: int) -> str | None:
    """Return the column to read if the file's rows are times, or None if they are scenarios."""
    try:
        frame = load_frame(spec, folder, [])
    except CaseError:
        # `read_matrix` will report what is wrong with the file.
        return None
    times = find_time_columns(frame, spec, [])
    others = [
        title
        for column, title in enumerate(frame.names)
        if title and column not in times.used and words(title) not in _INDEX_COLUMN_TITLES
    ]
    matching = [
        title for title in others if normalised(title) in (normalised(name), normalised(name.rpartition("/")[2]))
    ]
    if matching or (len(others) == 1 and len(frame.names) < slots):
        return (matching or others)[0]
    # A date may label a scenario, but then a column for each slot follows it.
    if not (times.used and others) or (len(times.used) == 1 and len(frame.names) == slots + 1 > 2):
        return None
    if len(others) > 1:
        hint = f"for a series, choose one, as in --actuals '{name}={spec.file}#{others[0]}'"
        cause = f"has times and {len(others)} other columns, not one for each of {slots} slots"
        raise frame.body.error(None, f"{cause}: {format_list(list(map(repr, others)))}; {hint}")
    return others[0]
