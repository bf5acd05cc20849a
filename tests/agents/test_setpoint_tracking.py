"""When a device counts as not following its setpoint, and when its mode may change."""

from microdispatch.agents.live.commands import ModeDwell
from microdispatch.agents.live.setpoint_tracking import DeviceOrder, DeviceResponse, SetpointTracker, TrackingState

DEAD = DeviceResponse(0.0, False)


def order(power):
    return DeviceOrder(power, power, power > 0, 100)


def failed_tracker():
    tracker = SetpointTracker()
    tracker.give(order(50), 0)
    for now in (10, 50, 70, 120):
        tracker.observe(DEAD, now)
        assert tracker.state is TrackingState.FOLLOWING
    tracker.observe(DEAD, 130)
    assert (tracker.held_power, tracker.retry_at) == (0, 730)
    tracker.give(order(0), 130)
    return tracker


def test_a_slow_and_noisy_device_follows():
    tracker = SetpointTracker()
    powers = [20, 80, 30, 90, 10] * 4
    for index, power in enumerate(powers[1:]):
        tracker.give(order(power), 40 * index)
        tracker.observe(DeviceResponse(powers[index] + 4, True), 40 * index + 30)
        assert tracker.state is TrackingState.FOLLOWING


def test_the_wait_doubles_up_to_two_hours():
    tracker = failed_tracker()
    waits = []
    for _ in range(5):
        now = tracker.retry_at
        tracker.tick(now)
        tracker.give(order(50), now)
        tracker.observe(DEAD, now + 70)
        tracker.observe(DEAD, now + 130)
        waits.append(tracker.retry_at - now - 130)
    assert waits == [1200, 2400, 4800, 7200, 7200]


def test_doing_nothing_when_nothing_is_ordered_proves_nothing():
    tracker = failed_tracker()
    tracker.observe(DEAD, 200)
    assert tracker.state is TrackingState.FAILED
    tracker.tick(730)
    tracker.observe(DEAD, 900)
    assert tracker.state is TrackingState.ON_TRIAL
    tracker.give(order(30), 900)
    tracker.observe(DeviceResponse(29, True), 905)
    assert tracker.state is TrackingState.FOLLOWING


def test_a_failed_device_is_planned_at_its_latest_power_until_it_follows():
    tracker = failed_tracker()
    for power, held in ((20, 20), (22, 20), (49, None)):
        tracker.observe(DeviceResponse(power, True), 200)
        assert tracker.held_power == held


def test_only_self_consumption_is_prolonged():
    dwell = ModeDwell()
    planned = ["charge", "self_consumption", "charge", "hold", "charge", "self_consumption"]
    published = [dwell.apply({"mode": [mode]}, 0, set(), 100 * index)["mode"][0] for index, mode in enumerate(planned)]
    assert published == ["charge", *["self_consumption"] * 3, "charge", "self_consumption"]
    assert dwell.apply({"mode": ["charge"]}, 0, {""}, 510) == {"mode": ["charge"]}
