"""Checking that an LC's device, or each member of its site, follows its setpoint.

This connects a `SetpointTracker` to the keys of measurements, state and details. Each device is known by the prefix of
its keys, which is "" for the LC's own and "NAME/" for a member. Times are seconds of a clock that never steps.
"""

from collections.abc import Mapping
from math import inf

from ..device import Device, DeviceDispatch
from .setpoint_tracking import DeviceOrder, DeviceResponse, SetpointTracker, TrackingState


def device_of(device: Device, key: str) -> Device:
    """Return the device that a key such as "power" or "NAME/power" belongs to."""
    for name in key.split("/")[:-1]:
        device = device.members().get(name, device)
    return device


class DeviceSupervision:
    """The trackers of one LC's devices."""

    def __init__(self) -> None:
        self._trackers: dict[str, SetpointTracker] = {}

    @property
    def next_retry_at(self) -> float:
        """The time at which a failed device is next tried again."""
        return min((tracker.retry_at for tracker in self._trackers.values()), default=inf)

    def held_powers(self) -> dict[str, tuple[float | None, float]]:
        """Return, by prefix, the power at which each failed device is planned, and the time until which it is."""
        return {
            prefix: (tracker.held_power, tracker.retry_at)
            for prefix, tracker in self._trackers.items()
            if tracker.state is TrackingState.FAILED
        }

    def give_orders(
        self,
        device: Device,
        dispatch: DeviceDispatch,
        expected: Mapping[str, tuple[float, float]],
        settings: Mapping[str, float],
        now: float,
    ) -> None:
        """Note what each device is to do. One that is unavailable is not tracked, and starts afresh when it is back."""
        trackers = {}
        points = device.measurement_points()
        for key, (low, high) in expected.items():
            prefix = key.removesuffix("power")
            if min(settings.get("available", 1), settings.get(prefix + "available", 1)) < 0.5:
                continue
            member = device_of(device, key)
            # In a device that is not measured as on or off, the detail `on` is a direction of flow.
            on = dispatch.details.get(prefix + "on") if prefix + "on" in points else None
            trackers[prefix] = self._trackers.get(prefix) or SetpointTracker()
            trackers[prefix].give(DeviceOrder(low, high, None if on is None else bool(on[0] > 0.5), member.size), now)
        self._trackers = trackers

    def observe(self, recent: Mapping[str, float], new_keys: set[str], now: float) -> None:
        """Give the `recent` readings to the tracker of each device that has a new one."""
        for prefix, tracker in self._trackers.items():
            if new_keys & recent.keys() & {prefix + "power", prefix + "on"}:
                on = recent.get(prefix + "on")
                tracker.observe(DeviceResponse(recent.get(prefix + "power"), None if on is None else on > 0.5), now)

    def is_yet_to_switch(self, key: str, value: float, earlier: float | None) -> bool:
        """Return whether a reading of `on` only shows that a unit has yet to respond to being started or stopped.

        Such a reading must stay out of the state, where it would count as a switch and start a minimum time.
        """
        tracker = self._trackers.get(key.removesuffix("on")) if key.rpartition("/")[2] == "on" else None
        if tracker is None or tracker.state is TrackingState.FAILED:
            return False
        is_unchanged = tracker.has_just_switched if earlier is None else value == earlier
        return is_unchanged and tracker.order.on == (value < 0.5)

    def tick(self, now: float) -> None:
        """Try again each failed device whose wait is over."""
        for tracker in self._trackers.values():
            tracker.tick(now)

    def retry(self, *, only_suppliers: bool = False) -> None:
        """Try the failed devices again at once, or only those that may well supply since they failed to consume."""
        for tracker in self._trackers.values():
            if not only_suppliers or tracker.failed_order.high < 0:
                tracker.retry()

    def forget(self) -> None:
        """Forget every failure to follow."""
        for tracker in self._trackers.values():
            tracker.forget()

    def reports(self, now: float) -> tuple[list[str], list[str]]:
        """Return a problem for each device that does not follow, and a warning for each that has yet to be tested."""
        problems, warnings = [], []
        for prefix, tracker in self._trackers.items():
            if tracker.state is TrackingState.FOLLOWING:
                continue
            subject = prefix.removesuffix("/") or "it"
            failure = _describe_failure(tracker.failed_order, tracker.failed_response)
            if tracker.state is TrackingState.FAILED:
                remedy = f"is planned at what it does, and is tried again in {(tracker.retry_at - now) / 60:.0f} min"
                problems.append(f"{subject} does not follow its setpoint ({failure}), so it {remedy}")
            elif tracker.order.fits(tracker.failed_response):
                warnings.append(f"{subject} did not follow its setpoint ({failure}), and is tried again when needed")
            else:
                problems.append(f"{subject} does not follow its setpoint ({failure}), and is still planned as usual")
        return problems, warnings


def _describe_failure(order: DeviceOrder, response: DeviceResponse) -> str:
    if response.power is None or not order.fits(response._replace(power=None)):
        return "on when ordered off" if response.on else "off when ordered on"
    return f"{response.power:.4g} when ordered to {min(max(response.power, order.low), order.high):.4g}"
