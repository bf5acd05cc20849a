"""Reading an LC's file, and building its device for a horizon."""

from dataclasses import dataclass, replace

from ..casefile.defaults import Solver
from ..casefile.grid import CASE_FORMAT
from ..casefile.horizon import Horizon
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

    def __init__(self, file: PartyFile, *, share_cost: bool = False, units: Units | None = None) -> None:
        """Check the file's keys. `share_cost` applies where the file does not say, and `units` are the case's."""
        self._units = units
        self.name = file.name
        self.path = file.path
        table = file.read()
        source = InputSource(file.path, Horizon(slots=1))
        require_format(table.get("format", CASE_FORMAT), CASE_FORMAT, file.path)
        self._definition = DeviceDefinition.read(table, source, ignoring="format")
        own_choice = self._definition.spec.share_cost
        self._shares_cost = share_cost if own_choice is None else own_choice

    def load(self, horizon: Horizon) -> Agent:
        """Build the LC for a single plan over this horizon."""
        return self.build(InputSource(self.path, horizon))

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
        if self._units is not None:
            source = replace(source, units=self._units)
        device = self._definition.build(source)
        withholds_cost = self.spec.share_cost is False
        return Agent(self.name, device, self._shares_cost, source.readings, source.warnings, withholds_cost)
