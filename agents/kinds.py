"""The kinds of device, by the name that an LC's file gives."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

from msgspec import Meta

from ..casefile.errors import did_you_mean
from ..casefile.series.source import InputSource
from ..casefile.settings import Positive
from ..casefile.validation import Record
from .device import Device

Builder = TypeVar("Builder", bound=Callable[[Any, InputSource], Device])


class DeviceSpec(Record, frozen=True, kw_only=True):
    """The keys that an LC of any kind may have.

    The text under a key is its line in the docs: its unit in brackets, its meaning, and what a default of None means.
    """

    share_cost: bool | None = None
    """tell the coordinator what each plan costs. The net cost is known only if all LCs do. Default: false, but true
    under `run` and in a masked total"""
    require_masking: bool | None = None
    """refuse any run that is not [masked](../security.md#masked-sums). Default: false, but true under
    [`operate`](operate.md#turning-masking-on-or-off) once it has run masked"""
    min_masked_set: Annotated[int, Meta(ge=2)] | None = None
    """the fewest LCs, itself among them, whose sum it adds to. Default: 3"""
    http: str | None = None
    """under [`operate`](operate.md), where its routes listen, as `"HOST:PORT"`. Default: a free port on loopback"""
    token_file: str | None = None
    """the file that holds the token for those routes. It is required beyond loopback"""
    max_data_age: Positive | None = None
    """[seconds] after which a measurement is stale. Default: 1.5 slots, and at least 60"""
    fallback_power: float | None = None
    """[power] what it comes as near to as it can when it has no plan. Default: [by kind](operate.md)"""


class DeviceKind(NamedTuple):
    spec: type[DeviceSpec]
    build: Callable[[Any, InputSource], Device]


KINDS: dict[str, DeviceKind] = {}


def kind(name: str, spec: type[DeviceSpec]) -> Callable[[Builder], Builder]:
    """Marks the class or the function that makes a device of this kind from its keys."""

    def register(build: Builder) -> Builder:
        KINDS[name] = DeviceKind(spec, build)
        return build

    return register


class DeviceDefinition(NamedTuple):
    """A device's table, checked as far as it can be before the horizon is known."""

    kind: str
    spec: DeviceSpec

    @classmethod
    def read(cls, table: Mapping[str, Any], source: InputSource, *, ignoring: str) -> "DeviceDefinition":
        name = table.get("kind")
        if not isinstance(name, str) or name not in KINDS:
            cause = "this key is required" if name is None else f"there is no kind {name!r}"
            raise source.error("kind", f"{cause}; {did_you_mean(str(name or ''), KINDS)}")
        keys = {key: value for key, value in table.items() if key not in ("kind", ignoring)}
        return cls(name, source.convert(keys, KINDS[name].spec))

    def build(self, source: InputSource) -> Device:
        device = KINDS[self.kind].build(self.spec, source)
        device.kind = self.kind
        return device
