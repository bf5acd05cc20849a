"""What overrules a live LC's plan: its availability, its owner's override, and a device that does not follow.

These conditions are laid over the device's state each time that it is built, and never become part of that state.
Every `time` here is a site time.
"""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np

from ...casefile.horizon import Horizon
from ...casefile.settings import Units
from ...live.mailbox import Override
from ...live.measurements import Reading
from ...live.telemetry import Telemetry
from ..device import Commands
from ..executor import Setpoints
from .commands import ModeDwell, with_caps, with_fallback_modes, with_planned_limits
from .device_supervision import DeviceSupervision
from .setpoint_tracking import RESPONSE_SECONDS
from .site_time import SiteTime


class OperatingConditions:
    """The conditions of one LC, and the commands and the reason that come of them."""

    def __init__(self, telemetry: Telemetry, times: SiteTime) -> None:
        self.supervision = DeviceSupervision()
        self._telemetry = telemetry
        self._times = times
        self._mode_dwell = ModeDwell()
        self._override: Override | None = None
        self._planned: tuple[float, Commands] = 0.0, {}
        """The commands of the last plan as it was made, and the steady time at which their first slot began."""

    def take_plan(self, setpoints: Setpoints, start: float) -> None:
        """Note a new plan, whose first slot began at `start`. Its `setpoints` are for the inputs it was made from."""
        commands = setpoints.agent.device.commands(setpoints.dispatch, np.array(setpoints.prices))
        self._planned = self._times.steady(start), commands

    def note_override(self, time: float) -> bool:
        """Forget any failure to follow if an override has begun or ended, and return whether one has ended."""
        self._telemetry.drop_expired_override(self._times.own(time))
        override = self._telemetry.override(self._times.own(time))
        if override == self._override:
            return False
        self._override = override
        self.supervision.forget()
        return override is None

    def next_change_at(self, time: float) -> float:
        """Return the next time at which a condition ends by itself."""
        override = self._telemetry.override(self._times.own(time))
        override_ends_at = override.until + self._times.skew if override and override.until else inf
        wait_ends_at = min(self.supervision.next_retry_at, self._mode_dwell.ends_at)
        return min(override_ends_at, self._times.from_steady(wait_ends_at))

    def snapshot(self, time: float) -> object:
        """Return a value that changes whenever the conditions or the pushed series do."""
        settings = self._telemetry.settings()
        return (
            {key: value for key, value in settings.items() if (key.rpartition("/")[2], value) != ("available", 1)},
            self._telemetry.override(self._times.own(time)),
            self._telemetry.series_version,
            self.supervision.held_powers(),
        )

    def overlay(self, origin: Horizon, step: int, time: float, *, for_plan: bool) -> dict[str, Any]:
        """Return the values to lay over the state for the window at `step`, by their paths.

        An override that the device fails to follow stays its setpoint, but a plan must not count on it.
        """
        overlay: dict[str, Any] = self._telemetry.present(self._times.own(time)) | self._telemetry.settings()
        held = self.supervision.held_powers()
        override = self.override_powers(origin, step, time)
        if override and not (for_plan and "" in held):
            overlay["fixed_power"] = override
            held.pop("", None)
        for prefix, (power, until) in held.items():
            if power == 0:
                # A fixed power would be kept within the limits, which may not allow zero.
                overlay[prefix + "available"] = 0.0
            elif power is not None:
                overlay[prefix + "fixed_power"] = _fixed_power(origin, step, power, self._times.from_steady(until))
        return overlay

    def override_powers(self, origin: Horizon, step: int, time: float) -> list[float | None]:
        """Return the owner's power in each slot of the window at `step`, or an empty list if there is no override."""
        override = self._telemetry.override(self._times.own(time))
        if override is None or override.power is None:
            return []
        return _fixed_power(origin, step, override.power, (override.until or inf) + self._times.skew)

    def is_overridden(self, time: float) -> bool:
        """Return whether an override is in force."""
        return self._telemetry.override(self._times.own(time)) is not None

    def check_readings(
        self, earlier: Mapping[str, Reading], measured_state: Mapping[str, float], time: float
    ) -> dict[str, float]:
        """Check the readings that have come since `earlier` against the orders. Return the state's values to take."""
        latest = self._telemetry.readings.latest
        new_keys = {key for key, reading in latest.items() if reading is not earlier.get(key)}
        since = self._times.own(time) - RESPONSE_SECONDS
        recent = {key: reading.value for key, reading in latest.items() if reading.time >= since}
        self.supervision.observe(recent, new_keys, self._times.steady(time))
        return {
            key: value
            for key, value in measured_state.items()
            if not self.supervision.is_yet_to_switch(key, value, earlier[key].value if key in earlier else None)
        }

    def issue_commands(self, setpoints: Setpoints, origin: Horizon, time: float, fallback_power: float) -> Commands:
        """Return the modes and limits. Note what the devices are now expected to do, and cap their measurements."""
        device = setpoints.agent.device
        dispatch = setpoints.dispatch
        prices = np.array(setpoints.prices)
        steady = self._times.steady(time)
        settings = self._telemetry.settings()
        constrained = {key.removesuffix("available") for key, value in settings.items() if value < 0.5}
        if self.is_overridden(time) or (setpoints.statuses[0] == "fallback" and fallback_power):
            constrained.add("")
        own_commands = device.commands(dispatch, prices)
        failed = set(self.supervision.held_powers())
        commands = with_fallback_modes(own_commands, setpoints.statuses, constrained, failed)
        constrained |= failed
        step = origin.place(time)[0]
        planned_start, planned_commands = self._planned
        slots_passed = round((self._times.steady(origin.edge(step)) - planned_start) / (60 * origin.slot_minutes))
        commands = with_planned_limits(commands, planned_commands, slots_passed, constrained)
        commands = self._mode_dwell.apply(commands, step, constrained, steady)
        expected = device.expected_power(dispatch, prices) if device.is_real else {}
        for key, values in commands.items():
            if values[0] != own_commands[key][0]:
                # It is in self-consumption or has another limit, so its power is its own choice up to any limit.
                member, slash, _ = key.rpartition("/")
                expected[f"{member}{slash}power"] = (-inf, values[0] if isinstance(values[0], float) else inf)
        self.supervision.give_orders(device, dispatch, expected, settings, steady)
        self._telemetry.points = with_caps(self._telemetry.points, commands)
        return commands

    def reason(self, setpoints: Setpoints, units: Units, time: float) -> str:
        """Return a sentence on why the device is to do what its setpoint says."""
        device = setpoints.agent.device
        if not device.is_real:
            return "It goes by its fallback, since its file cannot be used."
        if self._telemetry.settings().get("available", 1) < 0.5:
            return "It is reported as unavailable."
        if self.is_overridden(time):
            return "Its owner has overridden the plan."
        if "" in self.supervision.held_powers():
            return "It does not follow its setpoint, so it is planned at what it does."
        if setpoints.statuses[0] == "fallback":
            return "It goes by its fallback, since it has no plan."
        if "" in self._mode_dwell.held:
            return "It keeps to self-consumption for a few minutes, so that its mode does not change too often."
        return device.reason(setpoints.dispatch, np.array(setpoints.prices), units)


def _fixed_power(origin: Horizon, step: int, power: float, until: float) -> list[float | None]:
    """Return `power` for the first slot of a window and each other that begins before `until`, and then None."""
    slots = (until - origin.edge(step)) / (60 * origin.slot_minutes)
    return [power if not slot or slot < slots else None for slot in range(origin.slots)]
