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
from ...committable import Choices, Pressure, Switching
from ...device import Device, StepFailed, Stepper, Terms
from ...prox.commitment_trials import Trial, any_choices, as_response, inner_stepper, most_penalty, priced_turn, tried
from . import Site

_HELD_KEPT = 32
# A device weighs a change as if the others stood still, and then as if they took up most of it.
_STIFFNESSES = (1.0, 0.05)
_FAR, _ROUNDING = 1e3, 1e-7


class SwitchingSite(Site, Switching):
    """Its switches are those of its devices, in their order."""

    def __init__(self, devices: dict[str, Device], low: Array, high: Array) -> None:
        super().__init__(devices, low, high)
        switching = {name: device for name, device in self._devices.items() if isinstance(device, Switching)}
        ends = list(accumulate(device.switches for device in switching.values()))
        self.switches = ends[-1]
        self._switching = [
            (name, device, slice(end - device.switches, end))
            for (name, device), end in zip(switching.items(), ends, strict=True)
        ]
        self._stepper: Callable[[bytes], Stepper] = lru_cache(_HELD_KEPT)(
            lambda choices: _quickest_stepper(self._held(np.frombuffer(choices, bool).reshape(self.switches, -1)))
        )

    @cached_property
    def _relaxed_stepper(self) -> Stepper:
        return inner_stepper(self.relaxed())

    @cached_property
    def _convex_steppers(self) -> dict[str, Stepper]:
        return {name: inner_stepper(own) for name, own in self._devices.items() if not isinstance(own, Switching)}

    @cached_property
    def _keepable(self) -> Choices | None:
        """Some choices under which it can keep its limits."""
        target, terms = Row(np.zeros(self.slots)), Terms(1e30, 1e30)
        try:
            choices = self._rounded(target, terms, None, None)
        except StepFailed:
            return None
        if self._trial(choices, target, terms):
            return choices
        found = any_choices(self, list(self.labelled(choices)))
        return found if found is not None and self._trial(found, target, terms) else None

    def has_a_plan(self) -> bool:
        return self._keepable is not None

    def _trial(self, choices: Choices, target: Row, terms: Terms) -> Trial | None:
        with suppress(StepFailed, ArithmeticError):
            return tried(self._stepper(choices.tobytes()), target, terms)

    def _aim(self, name: str, trial: Trial, target: Row, terms: Terms, stiffness: float) -> tuple[Row, Terms]:
        """The turn of one device, at the price that the site's own turn implies."""
        lack = target.power.clip(self.low, self.high) - trial.plan.power
        reserve = None
        if target.reserve is not None:
            offered = 0.0 if trial.plan.reserve is None else trial.plan.reserve
            reserve = np.minimum(trial.details.get(f"{name}/spare", 0.0), offered)
            reserve = reserve + (target.reserve - offered) / stiffness
        softened = terms._replace(rho=terms.rho * stiffness, reserve_rho=terms.reserve_rho * stiffness)
        return Row(trial.details[f"{name}/power"] + lack / stiffness, reserve), softened

    def _rounded(self, target: Row, terms: Terms, start: Choices | None, pressure: Pressure | None) -> Choices:
        """Each device comes near to its part of the relaxed plan, and makes up what those before it missed."""
        trial, rows, missed = tried(self._relaxed_stepper, target, terms), [], 0.0
        for name, device, own in self._switching:
            aim, _ = self._aim(name, trial, target, terms, 1.0)
            aim = Row(aim.power + missed, aim.reserve)
            rows.append(device.choose(aim, terms, _rows(start, own), _rows(pressure, own)))
            if len(rows) < len(self._switching):
                missed += trial.details[f"{name}/power"] - _power_under(device, rows[-1], aim, terms)
        return np.vstack(rows)

    def _moves(
        self, member: int, choices: Choices, trial: Trial, target: Row, terms: Terms, pressure: Pressure | None
    ) -> Iterator[Choices]:
        """Other choices for one device. It is also steered clear of slots in which it would break the site's limits."""
        name, device, own = self._switching[member]
        others = trial.plan.power - trial.details[f"{name}/power"]
        for stiffness in _STIFFNESSES:
            aim, softened = self._aim(name, trial, target, terms, stiffness)
            for _ in range(3):
                moved = choices.copy()
                moved[own] = device.choose(aim, softened, choices[own], _rows(pressure, own))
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

    def choose(self, target: Row, terms: Terms, start: Choices | None, pressure: Pressure | None) -> Choices:
        """From `start`, or else from the relaxed plan, each device in turn keeps any change that helps the site."""
        found: dict[bytes, tuple[tuple[int, float], Choices, Trial] | None] = {}

        def weigh(choices: Choices | None) -> None:
            if choices is not None and (key := choices.tobytes()) not in found:
                yielded = 0 if pressure is None else int((pressure * choices).sum())
                trial = self._trial(choices, target, terms)
                found[key] = trial and ((-yielded, trial.value), choices, trial)

        def best() -> tuple[Choices, Trial]:
            if not (kept := [each for each in found.values() if each]):
                raise StepFailed
            return min(kept, key=lambda each: each[0])[1:]

        def improve() -> None:
            for member in range(len(self._switching)):
                for moved in self._moves(member, *best(), target, terms, pressure):
                    weigh(moved)

        weigh(start)
        if not any(found.values()):
            weigh(self._rounded(target, terms, start, pressure))
        if not any(found.values()):
            weigh(self._keepable)
        improve()
        if pressure is not None and (pressure == np.where(best()[0], -1, 1)).any():
            # One device may be able to yield only if another moves too.
            weigh(rounded := self._rounded(target, terms, start, pressure))
            if best()[0] is rounded:
                improve()
        return best()[0]

    def _convex(self, replacements: dict[str, Device]) -> Site:
        return Site(self._devices | replacements, self.low, self.high)

    def _held(self, choices: Choices) -> Site:
        held = {name: device.holding(choices[own]) for name, device, own in self._switching}
        return self._convex(held)

    def holding(self, choices: Choices) -> Device:
        site = self._held(choices)
        if self.is_limited and not self._trial(choices, Row(np.zeros(self.slots)), Terms(1e30, 1e30)):
            raise StepFailed
        return site

    def relaxed(self) -> Device:
        return self._convex({name: device.relaxed() for name, device, _ in self._switching})

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Its devices answer apart, with no regard to the site's limits."""
        responses = [device.best_response(price) for _, device, _ in self._switching]
        for name, stepper in self._convex_steppers.items():
            size = self._devices[name].size
            target, terms = priced_turn(price, size)
            trial = tried(stepper, target, terms)
            responses.append(as_response(trial.plan, trial.value - most_penalty(terms, size, self.slots), price))
        offers = [plan.reserve for plan, _ in responses if plan.reserve is not None]
        power = np.sum([plan.power for plan, _ in responses], axis=0)
        return Row(power, np.sum(offers, axis=0) if offers else None), sum(cost for _, cost in responses)

    def labelled(self, choices: Choices) -> dict[str, Array]:
        return {
            f"{name}/{key}": values
            for name, device, own in self._switching
            for key, values in device.labelled(choices[own]).items()
        }


def _quickest_stepper(site: Site) -> Stepper:
    """Many choices break its limits, and a solver need not confirm what the direct step has found."""
    return (None if site.provides_reserve else site.direct_stepper()) or inner_stepper(site)


def _rows(switches: NDArray[Any] | None, own: slice) -> NDArray[Any] | None:
    return None if switches is None else switches[own]


def _power_under(device: Switching, choices: Choices, target: Row, terms: Terms) -> Array:
    return inner_stepper(device.holding(choices)).step(target, terms).power
