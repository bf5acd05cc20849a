"""The registry of the kinds of device, by the name that an LC's file gives."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar

from msgspec import Meta

from ..casefile.errors import did_you_mean
from ..casefile.series.source import InputSource
from ..casefile.settings import Positive
from ..casefile.validation import Record
from .device import Device
from .restrictions import build_restricted

Builder = TypeVar("Builder", bound=Callable[[Any, InputSource], Device])


class DeviceSpec(Record, frozen=True, kw_only=True):
    """The keys that an LC of any kind may have.

    The text under a key is its line in the docs: its unit in brackets, its meaning, and what a default of None means.
    """

    share_cost: bool | None = None
    """whether the LC tells the coordinator what each plan costs. The net cost is known only if all LCs do. Default:
    false, but true under `run` and in a masked total"""
    require_masking: bool | None = None
    """whether the LC refuses any run that is not [masked](../security.md#masked-sums). Default: false, but true under
    [`operate`](operate.md#turning-masking-on-or-off) once it has run masked"""
    min_masked_set: Annotated[int, Meta(ge=2)] | None = None
    """in a masked run, the fewest LCs, including this one, that a sum must cover. Default: 3"""
    http: str | None = None
    """under [`operate`](operate.md), the address of the LC's HTTP interface, as `"HOST:PORT"`. Default: a
    free port on loopback"""
    token_file: str | None = None
    """the file that holds the token for the HTTP interface. It is required beyond loopback"""
    max_data_age: Positive | None = None
    """[seconds] the age at which a measurement is stale. Default: 1.5 slots, and at least 60"""
    fallback_power: float | None = None
    """[power] the setpoint when there is no plan, as far as the limits allow. Default: [by kind](operate.md)"""

    def own_state_keys(self, source: InputSource) -> frozenset[str]:
        """Return the keys of the state that are the device's own, though they have the name of a restriction."""
        return frozenset()

    def window_warnings(self, source: InputSource) -> list[str]:
        """Return what makes the horizon of `source` unsuitable as a window of rolling dispatch. No series is read."""
        return []


class KindDisplay(NamedTuple):
    """How summaries and reports label and draw the devices of one kind."""

    colour: str | None = None
    """The preferred colour of the device's band in a stacked chart."""
    energy_label: str = "Energy"
    """The axis title for the device's `energy` detail."""
    rating_keys: tuple[str, ...] = ()
    """The keys of the device's file that a replay records, to draw them beside the `energy` detail."""
    on_means_running: bool = True
    """False if the device's commitment is a direction of flow, or belongs to its members."""
    lists_starts: bool = False
    """Whether a replay's report lists the device's starts and running hours."""
    shows_peak_import: bool = False
    """Whether a run's summary gives the device's highest import."""


class DeviceKind(NamedTuple):
    """A kind of device: its keys, how it is built from them, and how it is shown."""

    spec: type[DeviceSpec]
    build: Callable[[Any, InputSource], Device]
    display: KindDisplay
    check_group: Callable[[Any, InputSource], object] | None
    """Only for a kind that holds members under `devices`. It reads the kind's own series, without the members."""


KINDS: dict[str, DeviceKind] = {}


def kind(
    name: str,
    spec: type[DeviceSpec],
    display: KindDisplay | None = None,
    check_group: Callable[[Any, InputSource], object] | None = None,
) -> Callable[[Builder], Builder]:
    """Return a decorator that registers the class or function which builds a device of this kind from its keys."""

    def register(build: Builder) -> Builder:
        KINDS[name] = DeviceKind(spec, build, display or KindDisplay(), check_group)
        return build

    return register


def find_kind(name: object) -> DeviceKind | None:
    """Return the kind with this name, or None if there is none."""
    # Importing the devices registers them. They import this module, so that cannot be done at the top.
    from . import devices as devices

    return KINDS.get(name) if isinstance(name, str) else None


def display_of(name: str | None) -> KindDisplay:
    """Return how a kind is shown. A stored result may name a kind that is not installed, which gets the defaults."""
    found = find_kind(name)
    return found.display if found else KindDisplay()


class DeviceDefinition(NamedTuple):
    """A device's table, checked as far as it can be before the horizon is known."""

    kind: str
    spec: DeviceSpec

    @classmethod
    def read(cls, table: Mapping[str, Any], source: InputSource, *, ignoring: str) -> "DeviceDefinition":
        """Check a device's table against its kind's keys. `ignoring` is a key that belongs to the table's owner."""
        name = table.get("kind")
        if not isinstance(name, str) or name not in KINDS:
            cause = "this key is required" if name is None else f"there is no kind {name!r}"
            raise source.error("kind", f"{cause}; {did_you_mean(str(name or ''), KINDS)}")
        keys = {key: value for key, value in table.items() if key not in ("kind", ignoring)}
        return cls(name, source.convert(keys, KINDS[name].spec))

    def build(self, source: InputSource) -> Device:
        """Build the device for the horizon of `source`."""
        own_keys = self.spec.own_state_keys(source)
        device = build_restricted(partial(KINDS[self.kind].build, self.spec), source, own_keys)
        device.kind = self.kind
        return device
