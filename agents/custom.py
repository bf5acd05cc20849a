"""A user's own device: a Python class with a cvxpy cost and constraints."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from ..casefile.devices import CustomSpec
from ..casefile.errors import CaseError, did_you_mean
from ..casefile.series_table import SeriesTable, is_series_table
from ..casefile.source import Source
from .device import Device, Model, Outcome, largest
from .model_step import CLARABEL_ATTEMPTS, solve_accurately

_UNLIMITED = 1e9


class CustomDevice(Device):
    """Wraps `Class(horizon, **parameters)`, whose `model(power)` returns its total cost and its constraints."""

    kind = "custom"

    def __init__(self, spec: CustomSpec, source: Source) -> None:
        self._source = source
        self._module_name, _, class_name = spec.class_path.rpartition(":")
        if not self._module_name:
            raise source.error("class", f"{spec.class_path!r} must look like 'my_device.py:MyDevice'")
        with self._users_code("class"):
            module = self._import()
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        if class_name not in classes:
            raise source.error("class", f"there is no class {class_name!r}; {did_you_mean(class_name, classes)}")
        parameters = {name: self._read(f"parameters.{name}", value) for name, value in spec.parameters.items()}
        with self._users_code("parameters"):
            self._device = getattr(module, class_name)(source.horizon, **parameters)
        self.size = self._measure()

    def _read(self, key: str, parameter: Any) -> Any:
        if not is_series_table(parameter):
            return parameter
        return self._source.series(key, self._source.within(key).convert(parameter, SeriesTable))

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
    def _users_code(self, key: str) -> Iterator[None]:
        try:
            yield
        except CaseError:
            raise
        except (Exception, SystemExit) as error:
            ending = self._module_name.rpartition("/")[2]
            lines = [
                frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename.endswith(ending)
            ]
            place = f"{self._module_name}, line {lines[-1]}" if lines else self._module_name
            raise self._source.error(key, f"{place}: {type(error).__name__}: {error}") from None

    def _measure(self) -> float:
        """About how much power it can move, found from its constraints. This also proves that they can be met."""
        model = self.model(1.0)
        whole = cp.Problem(cp.Minimize(model.cost), model.constraints)
        if not whole.is_dcp() or whole.is_mixed_integer():
            raise self._source.error("class", "its cost or constraints are not convex by cvxpy's rules")
        # No constraint is likely to fix the power along a random direction, as one on its sum could.
        direction, extremes = np.random.default_rng(0).normal(size=model.power.size), []
        for sign in (1, -1):
            problem = cp.Problem(cp.Minimize(sign * direction @ model.power), model.constraints)
            with self._users_code("class"):
                problem.solve(solver=cp.CLARABEL)
            if "infeasible" in problem.status:
                raise self._source.error("parameters", "no schedule meets this device's constraints")
            extremes.append(_UNLIMITED if model.power.value is None else np.asarray(model.power.value))
        return largest(*extremes)

    def model(self, base: float) -> Model:
        horizon = self._source.horizon
        power = base * cp.Variable(horizon.slots)
        with self._users_code("class"):
            cost, constraints = self._device.model(power)
            checked = cp.Problem(cp.Minimize(cp.sum(cost) / horizon.slot_hours), list(constraints))
            return Model(power, checked.objective.expr, checked.constraints)

    def breaches(self, outcome: Outcome, tolerance: float) -> list[str]:
        # The case's own units come first: the class's variables are in them, and a mix of scales misleads the solver.
        for base in (1.0, largest(outcome.power, tolerance)):
            model = self.model(base)
            distance = cp.norm_inf((model.power - outcome.power) / base)
            if solve_accurately(cp.Problem(cp.Minimize(distance), model.constraints), CLARABEL_ATTEMPTS) == cp.OPTIMAL:
                nearest = np.asarray(model.power.value)
                slot = int(np.abs(nearest - outcome.power).argmax())
                if abs(nearest[slot] - outcome.power[slot]) <= tolerance:
                    return []
                allowed = f"the nearest schedule that its constraints allow has {nearest[slot]:.6g}"
                return [f"power is {outcome.power[slot]:.6g} in slot {slot + 1}, where {allowed}"]
        return ["no solver could tell whether its constraints allow its power"]
