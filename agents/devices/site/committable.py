"""A site in which some devices make either-or decisions."""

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
from ...device import Device, ProxFailed, ProximalOperator, ProxParameters
from ...prox.commitment_trials import (
    Trial,
    any_commitment,
    as_response,
    inner_prox,
    largest_penalty,
    price_response_request,
    run_trial,
)
from . import Site

_HELD_KEPT = 32
# A device weighs a change as if the others stood still, and then as if they took up most of it.
_STIFFNESSES = (1.0, 0.05)
_FAR, _ROUNDING = 1e3, 1e-7


class CommittableSite(Site, Committable):
    """Its switches are those of its devices, in their order."""

    def __init__(self, devices: dict[str, Device], low: Array, high: Array) -> None:
        super().__init__(devices, low, high)
        switching = {name: device for name, device in self._devices.items() if isinstance(device, Committable)}
        ends = list(accumulate(device.switches for device in switching.values()))
        self.switches = ends[-1]
        self._switching = [
            (name, device, slice(end - device.switches, end))
            for (name, device), end in zip(switching.items(), ends, strict=True)
        ]
        self._operator: Callable[[bytes], ProximalOperator] = lru_cache(_HELD_KEPT)(
            lambda choices: _quickest_stepper(self._held(np.frombuffer(choices, bool).reshape(self.switches, -1)))
        )

    @cached_property
    def _relaxed_stepper(self) -> ProximalOperator:
        return inner_prox(self.relaxed())

    @cached_property
    def _convex_steppers(self) -> dict[str, ProximalOperator]:
        return {name: inner_prox(own) for name, own in self._devices.items() if not isinstance(own, Committable)}

    @cached_property
    def _keepable(self) -> Commitment | None:
        """Some choices under which it can keep its limits."""
        target, parameters = Row(np.zeros(self.slots)), ProxParameters(1e30, 1e30)
        try:
            choices = self._rounded(target, parameters, None, None)
        except ProxFailed:
            return None
        if self._trial(choices, target, parameters):
            return choices
        found = any_commitment(self, list(self.commitment_details(choices)))
        return found if found is not None and self._trial(found, target, parameters) else None

    def has_a_plan(self) -> bool:
        return self._keepable is not None

    def _trial(self, choices: Commitment, target: Row, parameters: ProxParameters) -> Trial | None:
        with suppress(ProxFailed, ArithmeticError):
            return run_trial(self._operator(choices.tobytes()), target, parameters)

    def _aim(
        self, name: str, trial: Trial, target: Row, parameters: ProxParameters, stiffness: float
    ) -> tuple[Row, ProxParameters]:
        """The turn of one device, at the price that the site's own turn implies."""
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
        """Each device comes near to its part of the relaxed plan, and makes up what those before it missed."""
        trial, rows, missed = run_trial(self._relaxed_stepper, target, parameters), [], 0.0
        for name, device, own in self._switching:
            aim, _ = self._aim(name, trial, target, parameters, 1.0)
            aim = Row(aim.power + missed, aim.reserve)
            rows.append(device.choose(aim, parameters, _rows(start, own), _rows(forced, own)))
            if len(rows) < len(self._switching):
                missed += trial.details[f"{name}/power"] - _power_under(device, rows[-1], aim, parameters)
        return np.vstack(rows)

    def _moves(
        self,
        member: int,
        choices: Commitment,
        trial: Trial,
        target: Row,
        parameters: ProxParameters,
        forced: ForcedCommitment | None,
    ) -> Iterator[Commitment]:
        """Other choices for one device. It is also steered clear of slots in which it would break the site's limits."""
        name, device, own = self._switching[member]
        others = trial.plan.power - trial.details[f"{name}/power"]
        for stiffness in _STIFFNESSES:
            aim, softened = self._aim(name, trial, target, parameters, stiffness)
            for _ in range(3):
                moved = choices.copy()
                moved[own] = device.choose(aim, softened, choices[own], _rows(forced, own))
                if (moved == choices).all():
                    break
                yield moved
                if not self.is_limited:
                    break
                total = others + _power_under(device, moved[own], aim, softened)
                excess = total - total.clip(self.low, self.high)
                if not (breaks := np.abs(excess) > _ROUNDING * self.size).any():
                    break
                aim = Row(aim.power - _FAR * self.size * np.sign(excess) * breaks, aim.reserve)

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """From `start`, or else from the relaxed plan, each device in turn keeps any change that helps the site."""
        found: dict[bytes, tuple[tuple[int, float], Commitment, Trial] | None] = {}

        def weigh(choices: Commitment | None) -> None:
            if choices is not None and (key := choices.tobytes()) not in found:
                yielded = 0 if forced is None else int((forced * choices).sum())
                trial = self._trial(choices, target, parameters)
                found[key] = trial and ((-yielded, trial.value), choices, trial)

        def best() -> tuple[Commitment, Trial]:
            if not (kept := [each for each in found.values() if each]):
                raise ProxFailed
            return min(kept, key=lambda each: each[0])[1:]

        def improve() -> None:
            for member in range(len(self._switching)):
                for moved in self._moves(member, *best(), target, parameters, forced):
                    weigh(moved)

        weigh(start)
        if not any(found.values()):
            weigh(self._rounded(target, parameters, start, forced))
        if not any(found.values()):
            weigh(self._keepable)
        improve()
        if forced is not None and (forced == np.where(best()[0], -1, 1)).any():
            # One device may be able to yield only if another moves too.
            weigh(rounded := self._rounded(target, parameters, start, forced))
            if best()[0] is rounded:
                improve()
        return best()[0]

    def _convex(self, replacements: dict[str, Device]) -> Site:
        return Site(self._devices | replacements, self.low, self.high)

    def _held(self, choices: Commitment) -> Site:
        held = {name: device.with_commitment(choices[own]) for name, device, own in self._switching}
        return self._convex(held)

    def with_commitment(self, choices: Commitment) -> Device:
        site = self._held(choices)
        if self.is_limited and not self._trial(choices, Row(np.zeros(self.slots)), ProxParameters(1e30, 1e30)):
            raise ProxFailed
        return site

    def relaxed(self) -> Device:
        return self._convex({name: device.relaxed() for name, device, _ in self._switching})

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Its devices answer apart, with no regard to the site's limits."""
        responses = [device.best_response(price) for _, device, _ in self._switching]
        for name, operator in self._convex_steppers.items():
            size = self._devices[name].size
            target, parameters = price_response_request(price, size)
            trial = run_trial(operator, target, parameters)
            responses.append(
                as_response(trial.plan, trial.value - largest_penalty(parameters, size, self.slots), price)
            )
        offers = [plan.reserve for plan, _ in responses if plan.reserve is not None]
        power = np.sum([plan.power for plan, _ in responses], axis=0)
        return Row(power, np.sum(offers, axis=0) if offers else None), sum(cost for _, cost in responses)

    def commitment_details(self, choices: Commitment) -> dict[str, Array]:
        return {
            f"{name}/{key}": values
            for name, device, own in self._switching
            for key, values in device.commitment_details(choices[own]).items()
        }


def _quickest_stepper(site: Site) -> ProximalOperator:
    """Many choices break its limits, and a solver need not confirm what the direct step has found."""
    return (None if site.provides_reserve else site.direct_prox()) or inner_prox(site)


def _rows(switches: NDArray[Any] | None, own: slice) -> NDArray[Any] | None:
    return None if switches is None else switches[own]


def _power_under(device: Committable, choices: Commitment, target: Row, parameters: ProxParameters) -> Array:
    return inner_prox(device.with_commitment(choices)).prox(target, parameters).power
