"""A state machine that tells whether one device follows its setpoint. It does no I/O and reads no clock.

    FOLLOWING  → FAILED      readings have fitted none of the recent orders for `RESPONSE_SECONDS`
    FOLLOWING  → ON_TRIAL    the same, but the device runs and gives more than it was ordered to
    FAILED     → ON_TRIAL    the wait is over. It doubles with each failure in a row
    FAILED     → ON_TRIAL    a device that was running now supplies another power, so it is not stuck
    ON_TRIAL   → FAILED      as from FOLLOWING
    FAILED     → FOLLOWING   a reading fits the order that the device had failed to follow
    ON_TRIAL   → FOLLOWING   a reading fits an order that the failed device would not have fitted

While a device is FAILED it is planned at what it really does, so fitting its setpoint then proves nothing. A unit
that holds the frequency leaves its setpoint in both directions, and the two early ways to ON_TRIAL keep it free.
"""

from collections import deque
from enum import Enum, auto
from math import inf
from typing import NamedTuple

RESPONSE_SECONDS = 60.0
"""The time that a device gets to respond to an order, and then the time for which it must keep failing."""
_FIRST_WAIT, _LONGEST_WAIT = 600.0, 7200.0
# A power may be off by this share of the device's size, and by that share of itself.
_SIZE_TOLERANCE, _POWER_TOLERANCE = 0.05, 0.1
_ZERO_TOLERANCE = 0.01


class DeviceResponse(NamedTuple):
    """What a device is measured to do. None is not measured."""

    power: float | None
    on: bool | None


class DeviceOrder(NamedTuple):
    """The range of power that counts as following, whether the device is to be on, and the device's size."""

    low: float = -inf
    high: float = inf
    on: bool | None = None
    size: float = 1.0

    def fits(self, response: DeviceResponse) -> bool:
        """Return whether a response follows this order, within the tolerance."""
        if None not in (self.on, response.on) and self.on != response.on:
            return False
        if response.power is None:
            return True
        nearest = min(max(response.power, self.low), self.high)
        return abs(response.power - nearest) <= _SIZE_TOLERANCE * self.size + _POWER_TOLERANCE * abs(nearest)


class TrackingState(Enum):
    """The states of a `SetpointTracker`."""

    FOLLOWING = auto()
    FAILED = auto()
    ON_TRIAL = auto()


class SetpointTracker:
    """The comparison of one device's readings with its orders. Times are seconds of a clock that never steps."""

    def __init__(self) -> None:
        self.state = TrackingState.FOLLOWING
        self.order = DeviceOrder()
        self.failed_order = DeviceOrder()
        self.failed_response = DeviceResponse(None, None)
        self.retry_at = inf
        self._wait = _FIRST_WAIT
        self._failing_since = inf
        self._replaced: deque[tuple[float, DeviceOrder]] = deque()
        """The orders that the device may still be responding to, each with the time at which it was replaced."""

    @property
    def held_power(self) -> float | None:
        """The power at which the device must be planned, or None if it is free or its power is unknown."""
        if self.state is not TrackingState.FAILED:
            return None
        return 0.0 if self._is_dead(self.failed_response) else self.failed_response.power

    @property
    def has_just_switched(self) -> bool:
        """Whether the device may still be responding to an order to start or stop."""
        return any(order.on not in (None, self.order.on) for _, order in self._replaced)

    def give(self, order: DeviceOrder, now: float) -> None:
        """Note the order that is in force from now on."""
        if order != self.order:
            self._replaced.append((now, self.order))
            self.order = order
        self._forget_orders(now)

    def tick(self, now: float) -> None:
        """Put a failed device on trial if its wait is over."""
        if now >= self.retry_at:
            self.retry()

    def retry(self) -> None:
        """Put a failed device on trial at once."""
        if self.state is TrackingState.FAILED:
            self.state = TrackingState.ON_TRIAL
            self.retry_at = inf

    def forget(self) -> None:
        """Take the device to be following, whatever it has done so far."""
        self.state = TrackingState.FOLLOWING
        self.retry_at = self._failing_since = inf
        self._wait = _FIRST_WAIT

    def observe(self, response: DeviceResponse, now: float) -> None:
        """Take a new reading."""
        if self.state is TrackingState.FAILED:
            held = self.held_power
            as_before = DeviceOrder() if held is None else DeviceOrder(held, held, None, self.order.size)
            if self._has_recovered(self.failed_order, response):
                self.forget()
            elif not as_before._replace(on=self.failed_response.on).fits(response):
                self.failed_response = response
                if held and not self._is_dead(response) and (response.power or 0.0) > 0:
                    self.retry()
        elif self.state is TrackingState.ON_TRIAL and self._has_recovered(self.order, response):
            self.forget()
        elif self._recent_orders(now).fits(response):
            self._failing_since = inf
        elif now - self._failing_since >= RESPONSE_SECONDS:
            self._fail(response, now)
        else:
            self._failing_since = min(self._failing_since, now)

    def _is_dead(self, response: DeviceResponse) -> bool:
        power, on = response
        return on is False or (power is not None and abs(power) <= _ZERO_TOLERANCE * self.order.size)

    def _has_recovered(self, order: DeviceOrder, response: DeviceResponse) -> bool:
        """Return whether a response fits an order in a quantity in which the failed response does not."""
        failed = self.failed_response
        comparable = DeviceResponse(
            None if response.power is None else failed.power, None if response.on is None else failed.on
        )
        return order.fits(response) and not order.fits(comparable)

    def _forget_orders(self, now: float) -> None:
        while self._replaced and self._replaced[0][0] < now - RESPONSE_SECONDS:
            self._replaced.popleft()

    def _recent_orders(self, now: float) -> DeviceOrder:
        """Return an order that spans all those to which the device may still be responding."""
        self._forget_orders(now)
        orders = [self.order, *(order for _, order in self._replaced)]
        on = self.order.on if all(order.on == self.order.on for order in orders) else None
        return DeviceOrder(min(each.low for each in orders), max(each.high for each in orders), on, self.order.size)

    def _fail(self, response: DeviceResponse, now: float) -> None:
        self.failed_order = self.order
        self.failed_response = response
        self._failing_since = inf
        if response.power is not None and response.power > self.order.high and not self._is_dead(response):
            self.state = TrackingState.ON_TRIAL
        else:
            self.state = TrackingState.FAILED
            self.retry_at = now + self._wait
            self._wait = min(2 * self._wait, _LONGEST_WAIT)
