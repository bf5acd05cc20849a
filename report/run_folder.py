"""Reading what a report needs from the folder of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from ..casefile.errors import CaseError
from ..casefile.results.result import RESULT_FILE, AgentSchedule, Result, load_result, read_schedules
from ..study.device_details import DeviceData, devices_of
from ..study.experiments.journal import JOURNAL_FILE

_EVERYONE = "All LCs"
# Far above what even a diverging run writes, and low enough that price times power is still a number.
_LARGEST_VALUE = 1e140


@dataclass(frozen=True)
class RunFolder:
    """A run's result and its LCs' schedules. `unused` names schedule files that are damaged or of another run."""

    result: Result
    schedules: dict[str, AgentSchedule]
    unused: list[str]

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each LC whose schedule is at hand."""
        return {name: schedule.kind for name, schedule in self.schedules.items()}

    @property
    def warnings(self) -> list[str]:
        """The warnings of the result and of its LCs, each once, since a result may already hold those of its LCs."""
        own = [f"{name}: {text}" for name, schedule in self.schedules.items() for text in schedule.warnings]
        return list(dict.fromkeys([*self.result.warnings, *own]))

    def devices(self) -> list[DeviceData]:
        """Return the devices that have details, in roster order."""
        schedules = [self.schedules[name] for name in self.result.power if name in self.schedules]
        return [device for schedule in schedules for device in devices_of(schedule)]


def read_run_folder(folder: Path) -> RunFolder:
    """Read a run's folder. Raises CaseError if it holds no result, or one that cannot be drawn."""
    if not (folder / RESULT_FILE).exists():
        if (folder / JOURNAL_FILE).exists():
            cause = "holds an experiment, whose page is experiment.html; its `experiment` command writes that again"
            raise CaseError.at(folder, "", cause)
        cause = f"holds no {RESULT_FILE}" if folder.is_dir() else "is not a folder"
        raise CaseError.at(folder, "", f"{cause}; name the --out folder of a finished run, central or coordinator")
    result = load_result(folder)
    _check_values(_as_drawn(result), folder / RESULT_FILE)
    if result.is_masked:
        return run_of(result)
    result.schedules, unused = read_schedules(folder, result)
    return run_of(result, [path.relative_to(folder).as_posix() for path in unused])


def run_of(result: Result, unused: Sequence[str] = ()) -> RunFolder:
    """Return a result and its schedules in the form that a report draws."""
    # A report is sent on, so that of a masked run takes nothing from the LCs' own files.
    schedules = {} if result.is_masked else {name: _drawable_part(own) for name, own in result.schedules.items()}
    return RunFolder(_as_drawn(result), schedules, list(unused))


def _as_drawn(result: Result) -> Result:
    """Return the result with masked LCs counted as one, which is paid for the reserve required."""
    if not result.is_masked:
        return result
    power, reserve = {_EVERYONE: result.total_power}, {_EVERYONE: result.spinning_reserve}
    return msgspec.structs.replace(result, power=power, reserve=reserve)


def _check_values(result: Result, path: Path) -> None:
    if not result.power:
        raise CaseError.at(path, "power", "is empty, so this is not a whole result")
    series = [result.price, result.reserve_price, result.imbalance, result.fixed_load, result.spinning_reserve]
    series += [*result.power.values(), *result.reserve.values(), [cost or 0.0 for cost in result.cost.values()]]
    series += [result.unserved, [result.seconds, result.gap or 0.0, *(event.seconds for event in result.events)]]
    require_drawable(series, path)


def require_drawable(series: list[list[float]], path: Path) -> None:
    """Raise CaseError if a value is too large to draw, which means that the file at `path` is damaged."""
    if not all(map(_is_drawable, series)):
        raise CaseError.at(path, "", f"is damaged: it holds a value beyond {_LARGEST_VALUE:g}")


def _is_drawable(values: list[float]) -> bool:
    return bool((np.abs(values) < _LARGEST_VALUE).all())


def _drawable_part(schedule: AgentSchedule) -> AgentSchedule:
    """Return a schedule without the details that are no series over the slots, as a custom device's may be."""
    slots = len(schedule.power)
    details = {key: own for key, own in schedule.distinct_details.items() if len(own) == slots and _is_drawable(own)}
    return msgspec.structs.replace(schedule, details=details)
