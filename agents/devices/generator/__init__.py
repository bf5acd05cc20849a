"""A dispatchable generator.

Its equations are in convex.py, and those of a unit that can stop are in committable.py. With `max_energy`, these are
extended by energy_limited.py and committable_energy.py.
"""

from math import inf

from ....casefile.series.source import InputSource, Series
from ....casefile.settings import NonNegative
from ...device import Device
from ...kinds import KindDisplay, kind
from ..common.cost_curves import CurveSpec, read_curve
from ..common.min_up_down import CommitmentSpec, require_no_commitment_keys
from .committable import CommittableGenerator
from .committable_energy import EnergyLimitedCommittable
from .convex import Generator, Ramps
from .energy_limited import EnergyLimitedGenerator
from .quota import EnergyQuota


class GeneratorSpec(CommitmentSpec, frozen=True):
    """The keys of a `generator`."""

    max_power: Series
    """[power] the highest output"""
    min_power: Series = 0.0
    """[power] the lowest output"""
    ramp_up: NonNegative | None = None
    """[power per hour] the fastest rise in output"""
    ramp_down: NonNegative | None = None
    """[power per hour] the fastest fall in output"""
    initial_power: float | None = None
    """[power] the output before the first slot, from which the ramps count"""
    start_power: NonNegative | None = None
    """[power] with `can_stop`, the highest output in the slot in which the unit starts; never less than `min_power`.
    Default: what `ramp_up` reaches from 0"""
    stop_power: NonNegative | None = None
    """[power] with `can_stop`, the highest output in the last slot before the unit stops. Default: what
    `ramp_down` can shed"""
    max_energy: NonNegative | None = None
    """[energy] the most that it gives in a [local day](#daily-limits), as under a fuel quota"""
    provides_reserve: bool = True
    """whether the unit may offer spinning reserve, up to `max_power` minus its output"""
    cost: CurveSpec = CurveSpec()
    """[money per hour] a convex [curve](#curves). Default: 0"""


@kind("generator", GeneratorSpec, KindDisplay(colour="#D55E00", lists_starts=True))
def build_generator(spec: GeneratorSpec, source: InputSource) -> Device:
    """Build a generator, which is committable if it has `can_stop`."""
    hours = source.horizon.slot_hours
    up, down = (inf if ramp is None else ramp * hours for ramp in (spec.ramp_up, spec.ramp_down))
    ramps = Ramps(up, down, source.state.get("power", spec.initial_power))
    if spec.can_stop and spec.max_energy is not None:
        return EnergyLimitedCommittable(spec, source, ramps, EnergyQuota(spec.max_energy, source))
    if spec.can_stop:
        return CommittableGenerator(spec, source, ramps)
    require_no_commitment_keys(spec, source, "start_power", "stop_power")
    limits = source.limits(spec.min_power, spec.max_power)
    curve = read_curve(spec.cost, source, "cost", *limits)
    unit = Generator(
        curve,
        limits,
        ramps,
        hours,
        provides_reserve=spec.provides_reserve,
        report_unreachable=source.report_unreachable,
    )
    if spec.max_energy is None:
        return unit
    # A window that ends before midnight must leave the energy for the rest of the day. Of a series, that is unknown.
    later_power = spec.min_power if source.is_rolling and isinstance(spec.min_power, int | float) else 0.0
    quota = EnergyQuota(spec.max_energy, source, max(later_power, 0.0))
    quota.allow_for_timing(float(unit.min_power[0]))
    return EnergyLimitedGenerator(unit, quota.conceded(unit.lowest_plan(), source, "its min_power and ramps"))
