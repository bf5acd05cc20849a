"""Reading an LC's file, and building its device for a horizon."""

import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from ..casefile.defaults import Solver
from ..casefile.errors import CaseError
from ..casefile.files import decode_text, read_bytes
from ..casefile.grid import CASE_FORMAT
from ..casefile.horizon import Horizon
from ..casefile.limits import MAX_TOML_BYTES
from ..casefile.party import PartyFile
from ..casefile.series.source import InputSource
from ..casefile.settings import Units
from ..casefile.validation import require_format
from . import devices as devices
from .device import Device
from .kinds import DeviceDefinition, DeviceSpec
from .prox.device_prox import DeviceProx


@dataclass(frozen=True)
class Agent:
    """An LC's device, built for one horizon, with what was read and warned of while building it."""

    name: str
    device: Device
    shares_cost: bool
    readings: list[str]
    warnings: list[str]
    withholds_cost: bool = False
    """The file sets `share_cost = false`, so even in a masked sum the cost has a private offset."""

    def prox_operator(self, solver: Solver) -> DeviceProx:
        """Return the operator that solves the device's proximal steps with this solver."""
        return DeviceProx(self.device, self.name, solver)


class AgentFile:
    """An LC's file, checked as far as it can be before the horizon is known."""

    def __init__(
        self, file: PartyFile, *, share_cost: bool = False, units: Units | None = None, lenient: bool = False
    ) -> None:
        """Check the file's keys. `share_cost` applies where the file does not say, and `units` are the case's.

        With `lenient`, which is for live operation, a bad file raises CaseError only when it is built. Its `spec` then
        holds those of the keys common to all kinds that could be read, such as `http`.
        """
        self._units = units
        self._default_share_cost = share_cost
        self.name = file.name
        self.path = file.path
        self.is_lenient = lenient
        self.version = file_version(file.path) if file.content is None else None
        """The version of the file that was read, or None if the keys were given in code."""
        self.error = ""
        """Why the file cannot be used, if it was opened leniently."""
        source = InputSource(file.path, Horizon(slots=1))
        try:
            table = file.read()
            require_format(table.get("format", CASE_FORMAT), CASE_FORMAT, file.path)
            self._definition = DeviceDefinition.read(table, source, ignoring="format")
        except CaseError as error:
            if not lenient:
                raise
            self.error = str(error)
            self._definition = DeviceDefinition("unknown", _readable_common_keys(file, source))
        own_choice = self._definition.spec.share_cost
        self._shares_cost = share_cost if own_choice is None else own_choice

    def read_again(self) -> "AgentFile":
        """Return the file as it is now on disk, or raise CaseError."""
        return AgentFile(PartyFile(self.path), share_cost=self._default_share_cost, units=self._units)

    def load(self, horizon: Horizon) -> Agent:
        """Build the LC for a single plan over this horizon."""
        return self.build(InputSource(self.path, horizon))

    def window_warnings(self, horizon: Horizon) -> list[str]:
        """Return what makes this horizon unsuitable as the device's window in rolling dispatch."""
        return self.spec.window_warnings(InputSource(self.path, horizon))

    @property
    def spec(self) -> DeviceSpec:
        """The device's checked keys."""
        return self._definition.spec

    @property
    def kind(self) -> str:
        """The device's kind, as the file names it."""
        return self._definition.kind

    def build(self, source: InputSource) -> Agent:
        """Build the LC from the series and the state that `source` provides."""
        if self.error:
            raise CaseError(self.error)
        if self._units is not None:
            source = replace(source, units=self._units)
        device = self._definition.build(source)
        withholds_cost = self.spec.share_cost is False
        return Agent(self.name, device, self._shares_cost, source.readings, source.warnings, withholds_cost)


def file_version(path: Path) -> tuple[int, ...]:
    """Return a tuple that changes whenever a file does. It is empty if the file cannot be found."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size


def _readable_common_keys(file: PartyFile, source: InputSource) -> DeviceSpec:
    """Return the valid keys of a bad file that every kind has. Invalid TOML is read line by line, up to any table."""
    table: dict[str, Any] = {}
    try:
        table = file.read()
    except CaseError:
        with suppress(CaseError):
            text = decode_text(read_bytes(file.path, MAX_TOML_BYTES))
            for line in takewhile(lambda line: not re.match(r"\s*\[+\s*[A-Za-z]", line), text.splitlines()):
                with suppress(ValueError, RecursionError):
                    table |= tomllib.loads(line)
    valid = {}
    for key in table.keys() & DeviceSpec.__struct_fields__:
        with suppress(CaseError):
            source.convert({key: table[key]}, DeviceSpec)
            valid[key] = table[key]
    return source.convert(valid, DeviceSpec)
