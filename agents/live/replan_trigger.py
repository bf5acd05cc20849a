"""Deciding whether what is measured has moved far enough from what the plan assumed to need a new plan.

Each deviation is a share of a scale. A large one counts at once. A small one counts only once it has lasted, with the
same sign, which sensor noise does not.
"""

from collections.abc import Mapping
from math import inf

from ...casefile.limits import MAX_MAGNITUDE
from ...live.measurements import MeasurementPoint, MeasurementRole
from ..device import Device
from ..executor import Setpoints
from .device_supervision import device_of

_LARGE, _SMALL = 0.2, 0.05
_LASTING_SECONDS = 60.0


class ReplanTrigger:
    """What one LC's plan assumed, and the deviations from that. Times are seconds of a clock that never steps."""

    def __init__(self) -> None:
        self._present: Mapping[str, float] = {}
        self._corrections: dict[str, float] = {}
        """For each key of the state, the sum of what measurements have changed it by, as a share of its scale."""
        self._planned: tuple[int, Setpoints] | None = None
        self._since: dict[tuple[str, bool], float] = {}

    @property
    def due_at(self) -> float:
        """The time at which a small deviation will have lasted long enough."""
        return min(self._since.values(), default=inf) + _LASTING_SECONDS

    def begin_plan(self, present: Mapping[str, float]) -> None:
        """Note that a plan is being made from the present state and these present values."""
        self._present = present
        self._corrections = {}
        self._planned = None
        self._since = {}

    def take_plan(self, step: int, setpoints: Setpoints) -> None:
        """Note the setpoints of a new plan, which begin in slot `step`."""
        self._planned = step, setpoints

    def correct(self, key: str, modelled: float | None, measured: float, point: MeasurementPoint) -> None:
        """Note that a measurement has replaced a value of the state. If the model had none, that is news."""
        if modelled is None:
            self._corrections[key] = inf
            return
        scale = _state_scale(point, max(abs(modelled), abs(measured)))
        self._corrections[key] = self._corrections.get(key, 0.0) + (measured - modelled) / scale

    def is_due(
        self,
        step: int,
        setpoints: Setpoints,
        present: Mapping[str, float],
        points: Mapping[str, MeasurementPoint],
        now: float,
    ) -> bool:
        """Return whether the state, the `present` values or the setpoints of slot `step` call for a new plan."""
        deviations = {f"measured {key}": share for key, share in self._corrections.items()}
        deviations |= self._present_deviations(setpoints.agent.device, present)
        deviations |= self._plan_deviations(step, setpoints, points)
        signed = [(key, share > 0) for key, share in deviations.items() if abs(share) > _SMALL]
        self._since = {key: self._since.get(key, now) for key in signed}
        return now >= self.due_at or any(abs(share) > _LARGE for share in deviations.values())

    def _present_deviations(self, device: Device, present: Mapping[str, float]) -> dict[str, float]:
        """Compare the present values with those of the plan. One that the plan had only a forecast of is news."""
        return {
            key: (value - self._present[key]) / device_of(device, key).size if key in self._present else inf
            for key, value in present.items()
        }

    def _plan_deviations(
        self, step: int, setpoints: Setpoints, points: Mapping[str, MeasurementPoint]
    ) -> dict[str, float]:
        """Compare this slot's power, and the state at its end, with what they were when the plan arrived."""
        if self._planned is None:
            return {}
        first, planned = self._planned
        slot = step - first
        if not 0 <= slot < len(planned.wanted):
            return {}
        dispatch = setpoints.dispatch
        deviations = {"power": (dispatch.power[0] - planned.dispatch.power[slot]) / setpoints.agent.device.size}
        for key, point in points.items():
            if point.role is MeasurementRole.STATE and key in dispatch.details and key in planned.dispatch.details:
                expected = planned.dispatch.details[key][slot]
                deviations[key] = (dispatch.details[key][0] - expected) / _state_scale(point, abs(expected))
        return deviations


def _state_scale(point: MeasurementPoint, magnitude: float) -> float:
    """Return half the range of a part of the state, or half its `magnitude` if it has no real range."""
    span = (point.high - point.low) * point.scale
    return (span if span < MAX_MAGNITUDE else magnitude) / 2 or 1.0
