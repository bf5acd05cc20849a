"""What a report can find in the folder of a run."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from ..casefile.errors import CaseError
from ..casefile.files import read_bytes
from ..casefile.result import RESULT_FILE, RESULT_FORMAT, SCHEDULES_FOLDER, AgentSchedule, Result, load_result
from ..study.experiments.journal import JOURNAL_FILE
from ..study.members import DeviceData, devices_of

_SUFFIX = ".schedule.json"
_EVERYONE = "All LCs"
_PLACES = ("*", f"{SCHEDULES_FOLDER}/*", f"{SCHEDULES_FOLDER}/*/*")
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
    if result.is_masked:
        # A report is sent on, so it takes nothing from the LCs' own files. They are paid for the reserve required.
        power, reserve = {_EVERYONE: result.total_power}, {_EVERYONE: result.spinning_reserve}
        result = msgspec.structs.replace(result, power=power, reserve=reserve)
    _check_values(result, folder / RESULT_FILE)
    if result.is_masked:
        return RunFolder(result, {}, [])
    schedules: dict[str, AgentSchedule] = {}
    unused = []
    for path in sorted(path for place in _PLACES for path in folder.glob(place + _SUFFIX)):
        if schedule := _read_schedule(path, result):
            schedules[schedule.name] = schedule
        else:
            unused.append(path.relative_to(folder).as_posix())
    return RunFolder(result, schedules, unused)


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


def _read_schedule(path: Path, result: Result) -> AgentSchedule | None:
    try:
        schedule = msgspec.json.decode(read_bytes(path, 2**30), type=AgentSchedule)
    except (CaseError, msgspec.DecodeError, UnicodeDecodeError):
        return None
    belongs = schedule.format == RESULT_FORMAT and schedule.run_id == result.run_id and schedule.name in result.power
    # Virtual-clock runs can share an id, so the plan and the price must match too.
    if not belongs or (schedule.power, schedule.price) != (result.power[schedule.name], result.price):
        return None
    # A custom device may report something that is not a series over the slots.
    details = {
        key: values
        for key, values in schedule.details.items()
        if len(values) == result.horizon.slots and _is_drawable(values)
    }
    return msgspec.structs.replace(schedule, details=details)
