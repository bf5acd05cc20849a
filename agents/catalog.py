"""From an LC's file to its device."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..casefile import devices as specs
from ..casefile.checking import require_format
from ..casefile.choices import Solver
from ..casefile.errors import did_you_mean
from ..casefile.grid import CASE_FORMAT
from ..casefile.horizon import Horizon
from ..casefile.party import PartyFile
from ..casefile.source import Source
from .device import Device
from .devices.generator import Generator
from .devices.grid_connection import GridConnection
from .devices.load import Load
from .devices.renewable import build_renewable
from .devices.site import Site
from .devices.storage import Storage
from .steps.fallback import FallbackStepper


def _build_site(spec: specs.SiteSpec, source: Source) -> Site:
    members = {}
    for number, table in enumerate(spec.devices, start=1):
        member_source = source.within(f"devices[{number}]")
        name = table.get("name")
        if not isinstance(name, str):
            raise member_source.error("name", "this key is required, as text")
        if name in members or "/" in name:
            raise member_source.error(
                "name", f"{name!r} " + ("is a duplicate name" if name in members else "holds a slash")
            )
        build, member = _parse(_without(table, "name"), member_source)
        if member.share_cost is not None:
            raise member_source.error("share_cost", "belongs at the top of the file, where it covers the whole site")
        members[name] = build(member, member_source)
    return Site(spec, members, source)


def _build_custom(spec: specs.CustomSpec, source: Source) -> Device:
    from .devices.custom import CustomDevice

    return CustomDevice(spec, source)


_KINDS: dict[str, tuple[type, Any]] = {
    "generator": (specs.GeneratorSpec, Generator),
    "load": (specs.LoadSpec, Load),
    "wind": (specs.RenewableSpec, lambda spec, source: build_renewable("wind", spec, source)),
    "solar": (specs.RenewableSpec, lambda spec, source: build_renewable("solar", spec, source)),
    "grid": (specs.GridConnectionSpec, GridConnection),
    "storage": (specs.StorageSpec, Storage),
    "site": (specs.SiteSpec, _build_site),
    "custom": (specs.CustomSpec, _build_custom),
}


def _without(table: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _parse(table: Mapping[str, Any], source: Source) -> tuple[Any, Any]:
    kind = table.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        cause = "this key is required" if kind is None else f"there is no kind {kind!r}"
        raise source.error("kind", f"{cause}; {did_you_mean(str(kind or ''), _KINDS)}")
    shape, build = _KINDS[kind]
    return build, source.convert(_without(table, "kind"), shape)


@dataclass(frozen=True)
class Agent:
    """An LC's private side, ready for one horizon."""

    name: str
    device: Device
    shares_cost: bool
    readings: list[str]

    def stepper(self, solver: Solver) -> FallbackStepper:
        return FallbackStepper(self.device, self.name, solver)


class AgentFile:
    """An LC's file, checked as far as it can be before the horizon is known."""

    def __init__(self, file: PartyFile, *, share_cost: bool = False) -> None:
        """`share_cost` applies where the file does not say."""
        self.name, self._path = file.name, file.path
        table = file.read()
        source = Source(file.path, Horizon(slots=1))
        require_format(table.get("format", CASE_FORMAT), CASE_FORMAT, file.path)
        self._build, self._spec = _parse(_without(table, "format"), source)
        self._shares_cost = share_cost if self._spec.share_cost is None else self._spec.share_cost

    def load(self, horizon: Horizon) -> Agent:
        source = Source(self._path, horizon)
        return Agent(self.name, self._build(self._spec, source), self._shares_cost, source.readings)
