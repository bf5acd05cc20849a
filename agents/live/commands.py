"""The modes and limits that a live LC publishes, which are its device's own but for the rules here."""

from collections.abc import Mapping
from math import inf

from ...live.measurements import MeasurementPoint, MeasurementRole
from ..device import Commands

SELF_CONSUMPTION = "self_consumption"
_MIN_DWELL_SECONDS = 300.0


def with_fallback_modes(commands: Commands, statuses: list[str], constrained: set[str], failed: set[str]) -> Commands:
    """Return the commands with self-consumption in each slot that has no plan, and for storage that does not follow.

    `constrained` has the prefixes of the devices that are not free to balance: "" for all, or "NAME/" for a member.
    `failed` has those of the devices that do not follow. Forcing these to their last power could leave load unserved.
    """
    changed = dict(commands)
    for key, modes in commands.items():
        if key.rpartition("/")[2] == "mode" and constrained.isdisjoint(("", key.removesuffix("mode"))):
            has_failed = not failed.isdisjoint(("", key.removesuffix("mode")))
            changed[key] = [
                SELF_CONSUMPTION if mode and (has_failed or status == "fallback") else mode
                for mode, status in zip(modes, statuses, strict=True)
            ]
    return changed


def with_planned_limits(commands: Commands, planned: Commands, slots_passed: int, constrained: set[str]) -> Commands:
    """Return the commands with the limits that were `planned`, for as long as those last.

    Otherwise a plant would be curtailed to its plan whenever the weather allowed a little more.
    """
    changed = dict(commands)
    for key, limits in commands.items():
        is_free = constrained.isdisjoint(("", key.removesuffix("limit")))
        if key.rpartition("/")[2] == "limit" and is_free and slots_passed >= 0:
            remaining = planned.get(key, [])[slots_passed:]
            changed[key] = remaining + limits[len(remaining) :]
    return changed


def with_caps(points: Mapping[str, MeasurementPoint], commands: Commands) -> dict[str, MeasurementPoint]:
    """Return the measurement points, with each plant's present limit as the cap on its measured output."""
    capped = dict(points)
    for key, point in points.items():
        member, slash, _ = key.rpartition("/")
        limit = commands.get(f"{member}{slash}limit", [None])[0]
        if point.role is MeasurementRole.PRESENT and limit is not None:
            capped[key] = point._replace(cap=float(limit))
    return capped


class ModeDwell:
    """The rule that keeps modes from chattering: storage that returns to self-consumption stays there for a while.

    It stays for five minutes, or to the end of the slot. No other mode is ever prolonged, since any other could leave
    load unserved.
    """

    def __init__(self) -> None:
        self.held: set[str] = set()
        """The prefixes of the devices that are being kept in self-consumption against the plan."""
        self._step: int | None = None
        self._modes: dict[str, object] = {}
        self._until: dict[str, float] = {}

    @property
    def ends_at(self) -> float:
        """The time at which a mode that is being put off takes effect."""
        return min((self._until[prefix + "mode"] for prefix in self.held), default=inf)

    def apply(self, commands: Commands, step: int, constrained: set[str], now: float) -> Commands:
        """Return the commands to publish at a time in slot `step`. Devices that are `constrained` change at once."""
        if step != self._step:
            self._step = step
            self._modes = {}
            self._until = {}
        self.held = set()
        changed = dict(commands)
        for key, modes in commands.items():
            prefix = key.removesuffix("mode")
            if key.rpartition("/")[2] != "mode" or not constrained.isdisjoint(("", prefix)):
                self._modes.pop(key, None)
                self._until.pop(key, None)
                continue
            if modes[0] != SELF_CONSUMPTION and now < self._until.get(key, -inf):
                changed[key] = [SELF_CONSUMPTION, *modes[1:]]
                self.held.add(prefix)
            elif modes[0] == SELF_CONSUMPTION != self._modes.get(key, SELF_CONSUMPTION):
                self._until[key] = now + _MIN_DWELL_SECONDS
            self._modes[key] = changed[key][0]
        return changed
