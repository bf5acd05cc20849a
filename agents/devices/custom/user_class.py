"""The adapter for a user's own device: a Python class that gives a cvxpy cost and constraints."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ....casefile.errors import CaseError, did_you_mean
from ....casefile.limits import MAX_MAGNITUDE
from ....casefile.series.source import InputSource
from ....casefile.series.spec import SeriesTable, is_series_table
from ....casefile.validation import plain_data
from ....live.measurements import MeasurementPoint, MeasurementRole
from ...baseline import BaselineRole
from ...device import WHOLE_SLOT, Device, DeviceDispatch, Model, SlotPart, StateUpdate, if_partial
from ...prox.cvxpy_prox import CLARABEL_ATTEMPTS, solve_accurately
from ...restrictions import RESTRICTION_KEYS
from . import KEPT_APART, CustomSpec
from .per_unit import in_per_unit

_UNLIMITED = 1e9
_NO_POWER = 1e-9
_NEGLIGIBLE_SHARE = 1e-4
_SOLVER_SLACK = 1e-7
_SLOT_SO_FAR = "power in this slot so far"
_STORED_NAMES = {key: f"{key} of its class" for key in RESTRICTION_KEYS}
_OWN_NAMES = {stored: key for key, stored in _STORED_NAMES.items()}
_FIRST_BASES = (1.0, 1e6, 1e12)
_MAX_POWER_PER_UNIT = 1e3
_MAX_RESCALINGS = 5


class UserClass:
    """The class that a device's file names, imported."""

    def __init__(self, spec: CustomSpec, source: InputSource) -> None:
        self._source = source
        self._module_name, _, class_name = spec.class_path.rpartition(":")
        if not self._module_name:
            raise source.error("class", f"{spec.class_path!r} must look like 'my_device.py:MyDevice'")
        with self.running("class"):
            module = self._import()
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        if class_name not in classes:
            raise source.error("class", f"there is no class {class_name!r}; {did_you_mean(class_name, classes)}")
        self.create = getattr(module, class_name)

    def clashing_names(self) -> frozenset[str]:
        """Return the names of restrictions that the class also takes as parameters."""
        try:
            parameters = inspect.signature(self.create).parameters
        except (TypeError, ValueError):
            return RESTRICTION_KEYS
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        return RESTRICTION_KEYS if takes_any else RESTRICTION_KEYS.intersection(parameters)

    def _import(self) -> Any:
        if not self._module_name.endswith(".py"):
            return importlib.import_module(self._module_name)
        path = (self._source.folder / self._module_name).resolve()
        if not path.is_file():
            raise self._source.error("class", f"{path}: no such file")
        # Named by its path, so that two LCs in one process may each have a device.py.
        spec = importlib.util.spec_from_file_location(f"microdispatch_device_{abs(hash(path))}", path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    @contextmanager
    def running(self, key: str) -> Iterator[None]:
        """Turn any error in the user's code into a CaseError that names this key and the line."""
        try:
            yield
        except CaseError:
            raise
        except (Exception, SystemExit) as error:
            ending = self._module_name.rpartition("/")[2]
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename.endswith(ending)]
            location = f"{self._module_name}, line {lines[-1]}" if lines else self._module_name
            raise self._source.error(key, f"{location}: {type(error).__name__}: {error}") from None


class CustomDevice(Device):
    """A device that wraps `Class(horizon, **parameters)`, whose `model(power)` returns its cost and constraints.

    The class may also have `advance(power)`, which returns the next window's parameters, and `slot_cost(power)`. The
    baseline rules treat it as storage if it has `advance` and can both give and take power.

    A class with `partial_slots = True` is given `hours` in all three methods, and so handles a slot that has partly
    passed. Any other class sees whole slots: its first power is the mean of what has flowed and what is planned.
    """

    def __init__(self, spec: CustomSpec, source: InputSource) -> None:
        self._source = source
        self._class = UserClass(spec, source)
        parameters = {
            name: self._read_parameter(f"parameters.{name}", value) for name, value in spec.parameters.items()
        }
        self._state = {
            _OWN_NAMES.get(key, key): value
            for key, value in source.state.items()
            if key not in (_SLOT_SO_FAR, KEPT_APART)
        }
        self._measurable = [key for key, value in (parameters | self._state).items() if isinstance(value, int | float)]
        with self._class.running("parameters"):
            self._device = self._class.create(source.horizon, **parameters | self._state)
        self._takes_hours = getattr(self._device, "partial_slots", False) is True
        self._gives = self._takes = False
        self.size = self._find_size()
        if self._gives and self._takes and hasattr(self._device, "advance"):
            self.baseline_role = BaselineRole.STORAGE

    def _read_parameter(self, key: str, parameter: Any) -> Any:
        if not is_series_table(parameter):
            return parameter
        return self._source.series(key, self._source.within(key).convert(parameter, SeriesTable))

    def _find_size(self) -> float:
        """Return about the largest power that the constraints allow. This also proves that they can be met."""
        _, whole = self._as_written()
        if not whole.is_dcp() or whole.is_mixed_integer():
            raise self._source.error("class", "its cost or constraints are not convex by cvxpy's rules")
        # Only an answer near the base that it was found at can be trusted.
        base = self._feasible_base()
        for _ in range(_MAX_RESCALINGS):
            reach = self._reach(base)
            if reach is None or (base >= _UNLIMITED / 2 and reach > base * _MAX_POWER_PER_UNIT / 2):
                break
            if reach < _NO_POWER:
                return 1.0
            if base / 10 <= reach <= base * 10:
                return reach
            base = reach
        return base

    def _feasible_base(self) -> float:
        """Return a per-unit base at which a solver finds a feasible schedule. Raises CaseError if there is none."""
        statuses = []
        for base in _FIRST_BASES:
            model = self._scaled(base)
            peak = cp.norm_inf(model.power / base)
            statuses.append(self._minimise(peak, model))
            if "optimal" in statuses[-1]:
                lowest_peak = base * float(np.asarray(peak.value))
                # At too large a base, a conflict among small limits is lost in the solver's tolerance.
                if base == _FIRST_BASES[0] or lowest_peak > base / 1e4:
                    return max(lowest_peak, 1.0)
        if any("infeasible" in status for status in statuses):
            raise self._source.error("parameters", "no schedule meets this device's constraints")
        cause = "no solver could find a schedule within its constraints; look for limits of wildly different sizes"
        raise self._source.error("parameters", cause)

    def _reach(self, base: float) -> float | None:
        """Return the largest power at two opposite corners of the constraints, and note which ways power flows there.

        Power is capped at `_MAX_POWER_PER_UNIT` times the base. None means that the solver failed.
        """
        model = self._scaled(base)
        model.constraints.append(cp.abs(model.power / (base * _MAX_POWER_PER_UNIT)) <= 1)
        # No constraint is likely to fix the power along a random direction, as one on its sum could.
        direction = np.random.default_rng(0).normal(size=model.power.size)
        corners = []
        for sign in (1, -1):
            if "optimal" not in self._minimise(sign * direction @ model.power / base, model):
                return None
            corners.append(np.asarray(model.power.value))
        reach = float(np.abs(corners).max())
        self._gives = bool(np.max(corners) > _NEGLIGIBLE_SHARE * reach)
        self._takes = bool(np.min(corners) < -_NEGLIGIBLE_SHARE * reach)
        return reach

    def _minimise(self, objective: Any, model: Model) -> str:
        with self._class.running("class"):
            return solve_accurately(cp.Problem(cp.Minimize(objective), model.constraints), CLARABEL_ATTEMPTS)

    def _as_written(self) -> tuple[cp.Variable, cp.Problem]:
        """Return the power variable and the user's problem in the case's units, with the cost per hour."""
        horizon = self._source.horizon
        power = cp.Variable(horizon.slots)
        keys = {"hours": horizon.slot_hours * self._source.slot_shares()} if self._takes_hours else {}
        with self._class.running("class"):
            cost, constraints = self._device.model(power, **keys)
            return power, cp.Problem(cp.Minimize(cp.sum(cost) / horizon.slot_hours), list(constraints))

    def model(self, base: float) -> Model:
        """Return the user's model for what is left of the first slot, and for the later slots."""
        model = self._scaled(base)
        shares = if_partial(self._source.slot_shares())
        if shares is None or self._takes_hours:
            return replace(model, shares=shares)
        if self._first_range is None:
            return model
        # The limits on a whole slot's mean stand for those on the power, which the class does not tell apart.
        low, high = self._first_range
        left = self._source.left
        flowed, _ = self._source.state.get(_SLOT_SO_FAR, (0.0, 0.0))
        passed = np.zeros(len(shares))
        passed[0] = min(max(flowed, low * (1 - left)), high * (1 - left))
        power = cp.Variable(len(shares))
        slack = _SOLVER_SLACK * self.size
        constraints = [
            model.power / base == cp.multiply(shares, power) + passed / base,
            power[0] >= (low - slack) / base,
            power[0] <= (high + slack) / base,
        ]
        return Model(base * power, model.cost, model.constraints + constraints, shares=shares)

    @cached_property
    def _first_range(self) -> tuple[float, float] | None:
        """The lowest and the highest mean power that the first slot can have, or None if no solver can tell."""
        ends = []
        for sign in (1, -1):
            model = self._scaled(self.size)
            first = model.power[0] / self.size
            model.constraints.append(cp.abs(first) <= _MAX_POWER_PER_UNIT)
            if self._minimise(sign * first, model) != cp.OPTIMAL:
                return None
            ends.append(self.size * float(np.asarray(first.value)))
        return min(ends), max(ends)

    def _scaled(self, base: float) -> Model:
        """Return the user's model, rescaled to per-unit."""
        power, written = self._as_written()
        with self._class.running("class"):
            return in_per_unit(power, written.objective.expr, written.constraints, base)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Call the user's class for this part of a slot. If it knows only whole slots, add up the parts first."""
        if self._takes_hours:
            return self._execute(float(dispatch.power[0]), hours=part.share * self._source.horizon.slot_hours)
        power, share = self._source.state.get(_SLOT_SO_FAR, (0.0, 0.0))
        power += float(dispatch.power[0]) * part.share
        share += part.share
        if not part.ends_slot:
            return StateUpdate(0.0, self._to_store(self._state) | {_SLOT_SO_FAR: (power, share)})
        return self._execute(power)

    def _execute(self, power: float, **keys: float) -> StateUpdate:
        """Return the cost and the next state that the user's class gives for this power."""
        device = self._device
        with self._class.running("class"):
            cost = float(device.slot_cost(power, **keys)) if hasattr(device, "slot_cost") else None
            state = dict(device.advance(power, **keys)) if hasattr(device, "advance") else {}
        state = plain_data(self._state | state, self._source.path, "advance().")
        facts = {key: float(value) for key, value in state.items() if isinstance(value, int | float)}
        return StateUpdate(cost, self._to_store(state), facts)

    def _to_store(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the class's state, with any key that has the name of a restriction renamed."""
        stored = {_STORED_NAMES.get(key, key): value for key, value in state.items()}
        return stored | {KEPT_APART: True} if self._class.clashing_names() else stored

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return a measurement for each numeric parameter, and one for the power."""
        parameter = MeasurementPoint(MeasurementRole.STATE, -MAX_MAGNITUDE, MAX_MAGNITUDE, "a parameter of its class")
        points = dict.fromkeys(self._measurable, parameter)
        for key in RESTRICTION_KEYS.intersection(points):
            points[key] = parameter._replace(state_key=_STORED_NAMES[key])
        return super().measurement_points() | points
