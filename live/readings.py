"""The checks that a measured value must pass, and the latest value of each measurement point that has passed them."""

from math import isfinite

from msgspec import Struct

from .measurements import MeasurementPoint, MeasurementRole, Reading

# A meter may read a little beyond a rating. Much more is a fault, or a mistake of units.
_TOLERATED_SHARE = 0.25
# A range that comes only from a forecast is believed to be too narrow by up to this factor.
_UNRATED_FACTOR = 10.0
# An inverter holds its output this close to a limit.
_CAP_TOLERANCE = 0.05
_CLOCK_SKEW = 60.0


class Readings(Struct):
    """The latest valid reading of each measurement point, and a warning for each whose very latest was suspect."""

    latest: dict[str, Reading] = {}
    complaints: dict[str, str] = {}
    lower_bounds: set[str] = set()
    """The keys whose latest reading was taken under curtailment, and so says only that there was at least as much."""

    def add(self, key: str, reading: Reading, point: MeasurementPoint, now: float, max_age: float) -> float | None:
        """Check and keep a reading. Return the value that is believed, or None if the reading is ignored."""
        if complaint := self._untimely(key, reading, point, now, max_age):
            self.complaints[key] = complaint
            return None
        value, complaint = _believed(key, reading.value, point)
        self.complaints.pop(key, None)
        if complaint:
            self.complaints[key] = complaint
        if value is not None:
            self.latest[key] = Reading(min(reading.time, now), value)
            self.lower_bounds.discard(key)
        return value

    def shift(self, seconds: float) -> None:
        """Move the time of every reading by `seconds`."""
        self.latest = {key: Reading(reading.time + seconds, reading.value) for key, reading in self.latest.items()}

    def backdate(self, after: float, time: float) -> None:
        """Give the time `time` to each reading that is dated later than `after`."""
        for key, reading in self.latest.items():
            if reading.time > after:
                self.latest[key] = Reading(time, reading.value)

    def _untimely(self, key: str, reading: Reading, point: MeasurementPoint, now: float, max_age: float) -> str:
        """Return why a reading is ignored for its time, or "". A setting need only be the newest."""
        earlier = self.latest.get(key)
        is_overtaken = earlier is not None and reading.time < earlier.time <= now
        can_age = point.role is not MeasurementRole.SETTING
        age = now - reading.time
        if is_overtaken or (can_age and age > max_age):
            return f"a measurement of {key} came {age:.0f} s late, and is ignored"
        if can_age and -age > max(_CLOCK_SKEW, max_age):
            return f"a measurement of {key} is {-age:.0f} s in the future, and is ignored"
        return ""


def is_near_cap(value: float, cap: float) -> bool:
    """Return whether a measured value is what a device gives when it is held at the limit `cap`."""
    return isfinite(cap) and abs(value - cap) <= _CAP_TOLERANCE * abs(cap)


def _believed(key: str, measured: float, point: MeasurementPoint) -> tuple[float | None, str]:
    """Return the value to use for a measured one, or None, and a warning if it is outside the point's range."""
    clipped = min(max(measured, point.low), point.high)
    excess = abs(clipped - measured)
    margin = _TOLERATED_SHARE * (point.high - point.low)
    outside = f"{key} was measured as {measured:.6g}, outside {point.low:.6g} to {point.high:.6g}"
    if not isfinite(measured):
        return None, f"{outside}, and is ignored"
    if excess <= 1e-6 * margin:
        return clipped, ""
    if not point.is_rated and clipped != 0 and 1 < measured / clipped <= _UNRATED_FACTOR:
        return measured, f"{outside}, and is believed, since that range comes only from a forecast"
    if excess <= margin:
        return clipped, f"{outside}, and is taken as {clipped:.6g}"
    return None, f"{outside}, and is ignored"
