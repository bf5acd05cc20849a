"""A dispatchable generator."""

from math import inf

from ....casefile.series.source import InputSource, Series
from ....casefile.settings import NonNegative
from ...device import Device
from ...kinds import KindDisplay, kind
from ..common.cost_curves import CurveSpec, read_curve
from ..common.min_up_down import CommitmentSpec, require_no_commitment_keys
from .committable import CommittableGenerator
from .convex import Generator, Ramps


class GeneratorSpec(CommitmentSpec, frozen=True):
    max_power: Series
    """[power] greatest output"""
    min_power: Series = 0.0
    """[power] least output"""
    ramp_up: NonNegative | None = None
    """[power per hour] greatest rise"""
    ramp_down: NonNegative | None = None
    """[power per hour] greatest fall"""
    initial_power: float | None = None
    """[power] output before the first slot, from which the ramps count"""
    start_power: NonNegative | None = None
    """[power] with `can_stop`, the most that it gives in the slot in which it starts; never less than `min_power`.
    Default: what `ramp_up` reaches from 0"""
    stop_power: NonNegative | None = None
    """[power] likewise, in its last slot before it stops. Default: what `ramp_down` can shed"""
    provides_reserve: bool = True
    """it may offer up to `max_power` minus its output"""
    cost: CurveSpec = CurveSpec()
    """[money per hour] a convex [curve](#curves). Default: 0"""


@kind("generator", GeneratorSpec, KindDisplay(colour="#D55E00", lists_starts=True))
def build_generator(spec: GeneratorSpec, source: InputSource) -> Device:
    hours = source.horizon.slot_hours
    up, down = (inf if ramp is None else ramp * hours for ramp in (spec.ramp_up, spec.ramp_down))
    ramps = Ramps(up, down, source.state.get("power", spec.initial_power))
    if spec.can_stop:
        return CommittableGenerator(spec, source, ramps)
    require_no_commitment_keys(spec, source, "start_power", "stop_power")
    limits = source.limits(spec.min_power, spec.max_power)
    curve = read_curve(spec.cost, source, "cost", *limits)
    return Generator(curve, limits, ramps, hours, provides_reserve=spec.provides_reserve, concede=source.concede)
