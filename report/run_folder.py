"""What a report can find in the folder of a run."""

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
    """`unused` names the schedule files that are damaged or belong to another run."""

    result: Result
    schedules: dict[str, AgentSchedule]
    unused: list[str]

    @property
    def kinds(self) -> dict[str, str]:
        return {name: schedule.kind for name, schedule in self.schedules.items()}

    @property
    def warnings(self) -> list[str]:
        """A result may already hold those of its LCs."""
        own = [f"{name}: {text}" for name, schedule in self.schedules.items() for text in schedule.warnings]
        return list(dict.fromkeys([*self.result.warnings, *own]))

    def devices(self) -> list[DeviceData]:
        """In roster order."""
        schedules = [self.schedules[name] for name in self.result.power if name in self.schedules]
        return [device for schedule in schedules for device in devices_of(schedule)]


def read_run_folder(folder: Path) -> RunFolder:
    if not (folder / RESULT_FILE).exists():
        if (folder / JOURNAL_FILE).exists():
            cause = "holds an experiment, whose page is experiment.html; its `experiment` command writes that again"
            raise CaseError.at(folder, "", cause)
        cause = f"holds no {RESULT_FILE}" if folder.is_dir() else "is not a folder"
        raise CaseError.at(folder, "", f"{cause}; name the --out folder of a finished run, central or coordinator")
    result = load_result(folder)
    _check_values(_as_drawn(result), folder / RESULT_FILE)
    result.schedules, unused = ({}, []) if result.is_masked else read_schedules(folder, result)
    return run_of(result, [path.relative_to(folder).as_posix() for path in unused])


def run_of(result: Result, unused: Sequence[str] = ()) -> RunFolder:
    # A report is sent on, so that of a masked run takes nothing from the LCs' own files.
    schedules = {} if result.is_masked else {name: _drawable_part(own) for name, own in result.schedules.items()}
    return RunFolder(_as_drawn(result), schedules, list(unused))


def _as_drawn(result: Result) -> Result:
    """Masked LCs count as one, which is paid for the reserve required."""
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
    if not all(map(_is_drawable, series)):
        raise CaseError.at(path, "", f"is damaged: it holds a value beyond {_LARGEST_VALUE:g}")


def _is_drawable(values: list[float]) -> bool:
    return bool((np.abs(values) < _LARGEST_VALUE).all())


def _drawable_part(schedule: AgentSchedule) -> AgentSchedule:
    """A custom device may report something that is not a series over the slots."""
    slots = len(schedule.power)
    details = {key: own for key, own in schedule.distinct_details.items() if len(own) == slots and _is_drawable(own)}
    return msgspec.structs.replace(schedule, details=details)
