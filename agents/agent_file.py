"""From an LC's file to its device."""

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
    """An LC's private side, ready for one horizon."""

    name: str
    device: Device
    shares_cost: bool
    readings: list[str]
    warnings: list[str]
    withholds_cost: bool = False
    """Its file says so, so even in a masked sum its cost has a private offset."""

    def prox_operator(self, solver: Solver) -> DeviceProx:
        return DeviceProx(self.device, self.name, solver)


class AgentFile:
    """An LC's file, checked as far as it can be before the horizon is known."""

    def __init__(self, file: PartyFile, *, share_cost: bool = False, units: Units | None = None) -> None:
        """`share_cost` applies where the file does not say. `units` are the case's, where they are known."""
        self._units = units
        self.name, self.path = file.name, file.path
        table = file.read()
        source = InputSource(file.path, Horizon(slots=1))
        require_format(table.get("format", CASE_FORMAT), CASE_FORMAT, file.path)
        self._blueprint = DeviceDefinition.read(table, source, ignoring="format")
        own_choice = self._blueprint.spec.share_cost
        self._shares_cost = share_cost if own_choice is None else own_choice

    def load(self, horizon: Horizon) -> Agent:
        return self.build(InputSource(self.path, horizon))

    @property
    def spec(self) -> DeviceSpec:
        return self._blueprint.spec

    @property
    def kind(self) -> str:
        return self._blueprint.kind

    def build(self, source: InputSource) -> Agent:
        if self._units is not None:
            source = replace(source, units=self._units)
        return Agent(
            self.name,
            self._blueprint.build(source),
            self._shares_cost,
            source.readings,
            source.warnings,
            self.spec.share_cost is False,
        )
