"""A site in which some devices have on/off decisions.

The commitment is found by local search. It starts from the last commitment, or from a rounding of the relaxed plan.
Each device in turn then proposes its own best commitment at the site's internal price, and a proposal is kept if the
site's convex proximal step improves. That takes up to six convex steps for each such device.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import Device, DeviceDispatch, PowerRange, ProxFailed, ProximalOperator, ProxParameters
from ...prox.commitment_trials import (
    Trial,
    as_response,
    feasible_commitment,
    inner_prox,
    largest_penalty,
    price_response_request,
    run_trial,
)
from . import IGNORING_COST, Site

_CACHED_OPERATORS = 32
# A device weighs a change as if the others stood still, and then as if they took up most of it.
_STIFFNESSES = (1.0, 0.05)
# A target this many times the site's size away steers a device clear of a slot.
_FAR = 1e3
_STEERING_ATTEMPTS = 3
_ROUNDING = 1e-7


class CommittableSite(Site, Committable):
    """A site whose switches are those of its devices, in their order."""

    def __init__(self, devices: dict[str, Device], low: Array, high: Array) -> None:
        super().__init__(devices, low, high)
        committable = {name: device for name, device in self._devices.items() if isinstance(device, Committable)}
        ends = list(accumulate(device.switches for device in committable.values()))
        self.switches = ends[-1]
        self._committable = [
            (name, device, slice(end - device.switches, end))
            for (name, device), end in zip(committable.items(), ends, strict=True)
        ]
        self._operator: Callable[[bytes], ProximalOperator] = lru_cache(_CACHED_OPERATORS)(
            lambda choices: _quickest_operator(
                self._convex_site(np.frombuffer(choices, bool).reshape(self.switches, -1))
            )
        )

    @cached_property
    def _relaxed_prox(self) -> ProximalOperator:
        return inner_prox(self.relaxed())

    @cached_property
    def _convex_operators(self) -> dict[str, ProximalOperator]:
        return {name: inner_prox(own) for name, own in self._devices.items() if not isinstance(own, Committable)}

    @cached_property
    def _feasible_commitment(self) -> Commitment | None:
        """Some commitment under which the site can keep its limits, or None if none is found."""
        target = Row(np.zeros(self.slots))
        parameters = IGNORING_COST
        try:
            choices = self._rounded(target, parameters, None, None)
        except ProxFailed:
            return None
        if self._trial(choices, target, parameters):
            return choices
        found = feasible_commitment(self, list(self.commitment_details(choices)))
        return found if found is not None and self._trial(found, target, parameters) else None

    def is_feasible(self) -> bool:
        """Return whether some commitment lets the site keep its limits."""
        return self._feasible_commitment is not None

    def _trial(self, choices: Commitment, target: Row, parameters: ProxParameters) -> Trial | None:
        """Solve the site's proximal step under a commitment. Return None if that is infeasible."""
        with suppress(ProxFailed, ArithmeticError):
            return run_trial(self._operator(choices.tobytes()), target, parameters)

    def _member_request(
        self, name: str, trial: Trial, target: Row, parameters: ProxParameters, stiffness: float
    ) -> tuple[Row, ProxParameters]:
        """Return the target and parameters for one device, at the price that the site's own step implies."""
        lack = target.power.clip(self.low, self.high) - trial.plan.power
        reserve = None
        if target.reserve is not None:
            offered = 0.0 if trial.plan.reserve is None else trial.plan.reserve
            reserve = np.minimum(trial.details.get(f"{name}/spare", 0.0), offered)
            reserve = reserve + (target.reserve - offered) / stiffness
        softened = parameters._replace(rho=parameters.rho * stiffness, reserve_rho=parameters.reserve_rho * stiffness)
        return Row(trial.details[f"{name}/power"] + lack / stiffness, reserve), softened

    def _rounded(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Round the relaxed plan: each device comes near to its part, and makes up what those before it missed."""
        trial = run_trial(self._relaxed_prox, target, parameters)
        rows = []
        missed = 0.0
        for name, device, own in self._committable:
            member_target, _ = self._member_request(name, trial, target, parameters, 1.0)
            member_target = Row(member_target.power + missed, member_target.reserve)
            rows.append(device.choose(member_target, parameters, _rows(start, own), _rows(forced, own)))
            if len(rows) < len(self._committable):
                missed += trial.details[f"{name}/power"] - _power_under(device, rows[-1], member_target, parameters)
        return np.vstack(rows)

    def _neighbours(
        self,
        member: int,
        choices: Commitment,
        trial: Trial,
        target: Row,
        parameters: ProxParameters,
        forced: ForcedCommitment | None,
    ) -> Iterator[Commitment]:
        """Yield commitments that differ in one device, which is steered clear of slots that break the site's limits."""
        name, device, own = self._committable[member]
        others = trial.plan.power - trial.details[f"{name}/power"]
        for stiffness in _STIFFNESSES:
            member_target, softened = self._member_request(name, trial, target, parameters, stiffness)
            for _ in range(_STEERING_ATTEMPTS):
                moved = choices.copy()
                moved[own] = device.choose(member_target, softened, choices[own], _rows(forced, own))
                if (moved == choices).all():
                    break
                yield moved
                if not self.is_limited:
                    break
                total = others + _power_under(device, moved[own], member_target, softened)
                excess = total - total.clip(self.low, self.high)
                breaks = np.abs(excess) > _ROUNDING * self.size
                if not breaks.any():
                    break
                member_target = Row(
                    member_target.power - _FAR * self.size * np.sign(excess) * breaks, member_target.reserve
                )

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the best commitment that the local search finds. Obeying `forced` ranks above cost."""
        found: dict[bytes, tuple[tuple[int, float], Commitment, Trial] | None] = {}

        def evaluate(choices: Commitment | None) -> None:
            if choices is not None and choices.tobytes() not in found:
                as_forced = 0 if forced is None else int((forced * choices).sum())
                trial = self._trial(choices, target, parameters)
                found[choices.tobytes()] = trial and ((-as_forced, trial.value), choices, trial)

        def best() -> tuple[Commitment, Trial]:
            feasible = [each for each in found.values() if each]
            if not feasible:
                raise ProxFailed
            return min(feasible, key=lambda each: each[0])[1:]

        def improve() -> None:
            for member in range(len(self._committable)):
                for moved in self._neighbours(member, *best(), target, parameters, forced):
                    evaluate(moved)

        evaluate(start)
        if not any(found.values()):
            evaluate(self._rounded(target, parameters, start, forced))
        if not any(found.values()):
            evaluate(self._feasible_commitment)
        improve()
        if forced is not None and (forced == np.where(best()[0], -1, 1)).any():
            # One device may be able to do as forced only if another moves too.
            rounded = self._rounded(target, parameters, start, forced)
            evaluate(rounded)
            if best()[0] is rounded:
                improve()
        return best()[0]

    def _convex(self, replacements: dict[str, Device]) -> Site:
        return Site(self._devices | replacements, self.low, self.high)

    def _convex_site(self, choices: Commitment) -> Site:
        fixed = {name: device.with_commitment(choices[own]) for name, device, own in self._committable}
        return self._convex(fixed)

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex site with this commitment. Raises ProxFailed if a device or the site cannot keep it."""
        site = self._convex_site(choices)
        if self.is_limited and not self._trial(choices, Row(np.zeros(self.slots)), IGNORING_COST):
            raise ProxFailed
        return site

    def relaxed(self) -> Device:
        """Return the site with each committable device relaxed."""
        return self._convex({name: device.relaxed() for name, device, _ in self._committable})

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return the sum of the devices' own best responses, ignoring the site's limits."""
        responses = [device.best_response(price) for _, device, _ in self._committable]
        for name, operator in self._convex_operators.items():
            size = self._devices[name].size
            target, parameters = price_response_request(price, size)
            trial = run_trial(operator, target, parameters)
            bound = trial.value - largest_penalty(parameters, size, self.slots)
            responses.append(as_response(trial.plan, bound, price))
        offers = [plan.reserve for plan, _ in responses if plan.reserve is not None]
        power = np.sum([plan.power for plan, _ in responses], axis=0)
        return Row(power, np.sum(offers, axis=0) if offers else None), sum(cost for _, cost in responses)

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return the devices' own costs, ignoring the site's limits."""
        return np.vstack([device.on_costs(price, choices[own]) for _, device, own in self._committable])

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return the start costs of the device that has this switch."""
        device, own = next((device, own) for _, device, own in self._committable if switch < own.stop)
        return device.start_costs(switch - own.start, patterns)

    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return the sum of the devices' ranges, within the site's limits."""
        convex = [device.power_range() for device in self._devices.values() if not isinstance(device, Committable)]
        return self._total_range(convex + [unit.power_range_under(choices[own]) for _, unit, own in self._committable])

    def rounded(self, dispatch: DeviceDispatch, held: Commitment | None) -> ForcedCommitment:
        """Return each device's rounding of its part of the plan."""
        parts = self._dispatches(dispatch)
        return np.vstack([device.rounded(parts[name], _rows(held, own)) for name, device, own in self._committable])

    def within(self, usable: PowerRange) -> Committable:
        """Return the site with each device cut to what the others and the rest of the microgrid can balance."""
        ranges = {name: device.power_range() for name, device in self._devices.items()}
        narrowed: dict[str, Device] = {}
        for name, device, _ in self._committable:
            others = [each for other, each in ranges.items() if other != name]
            low = np.maximum(usable.low, self.low) - sum(each.high for each in others)
            high = np.minimum(usable.high, self.high) - sum(each.low for each in others)
            narrowed[name] = device.within(PowerRange(low, high))
        return CommittableSite(self._devices | narrowed, self.low, self.high)

    def with_two_way_storage(self) -> Committable:
        """Return the site with its storage two-way, or the site itself if it has no one-way storage."""
        relaxed: dict[str, Device] = {name: device.with_two_way_storage() for name, device, _ in self._committable}
        if all(device is self._devices[name] for name, device in relaxed.items()):
            return self
        return CommittableSite(self._devices | relaxed, self.low, self.high)

    def present_positions(self) -> list[bool | None]:
        """Return the positions of the devices' switches, in their order."""
        return [position for _, device, _ in self._committable for position in device.present_positions()]

    def commitment_details(self, choices: Commitment) -> dict[str, Array]:
        """Return each device's commitment, as NAME/on."""
        return {
            f"{name}/{key}": values
            for name, device, own in self._committable
            for key, values in device.commitment_details(choices[own]).items()
        }


def _quickest_operator(site: Site) -> ProximalOperator:
    """Return the direct operator alone where it serves: many commitments fail, and no solver need confirm that."""
    return (None if site.provides_reserve else site.direct_prox()) or inner_prox(site)


def _rows(switches: NDArray[Any] | None, own: slice) -> NDArray[Any] | None:
    return None if switches is None else switches[own]


def _power_under(device: Committable, choices: Commitment, target: Row, parameters: ProxParameters) -> Array:
    return inner_prox(device.with_commitment(choices)).prox(target, parameters).power
