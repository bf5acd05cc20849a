"""A pglib-uc convex dispatch as a plain, vectorised central script. Usage: pglib_cvxpy.py CASE.json SOLVER"""

import json
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

case = json.loads(Path(sys.argv[1]).read_text())
units, slots = list(case["thermal_generators"].values()), case["time_periods"]


def column(key: str) -> np.ndarray:
    """Return one key of every unit, as a column vector."""
    return np.array([[unit[key]] for unit in units])


def hull_lines(unit: dict) -> list[tuple[float, float]]:
    """Return the slope and intercept of each piece of the lower convex hull of a unit's cost."""
    points = {0.0: 0.0} if not unit["must_run"] else {}
    points = sorted((points | {point["mw"]: point["cost"] for point in unit["piecewise_production"]}).items())
    lines = [] if len(points) > 1 else [(0.0, points[0][1])]
    while len(points) > 1:
        (power, cost), *points = points
        slope, skipped = min(((other - cost) / (at - power), index) for index, (at, other) in enumerate(points))
        lines.append((slope, cost - slope * power))
        points = points[skipped:]
    return lines


owners, slopes, intercepts = np.array([(row, *line) for row, unit in enumerate(units) for line in hull_lines(unit)]).T
power, cost = cp.Variable((len(units), slots)), cp.Variable((len(units), slots))
owners, most = owners.astype(int), column("power_output_maximum")
residual = case["demand"] - cp.sum(power, axis=0)
renewables = case["renewable_generators"].values()
constraints = [
    cost[owners] >= cp.multiply(slopes[:, None], power[owners]) + intercepts[:, None],
    power >= column("power_output_minimum") * column("must_run"),
    power <= most,
    cp.diff(power, axis=1) <= column("ramp_up_limit"),
    cp.diff(power, axis=1) >= -column("ramp_down_limit"),
    most.sum() - cp.sum(power, axis=0) >= np.array(case["reserves"]),
]
if renewables:
    low, high = (np.sum([unit[f"power_output_{end}"] for unit in renewables], axis=0) for end in ("minimum", "maximum"))
    constraints += [residual >= low, residual <= high]
else:
    constraints.append(residual == 0)
print(cp.Problem(cp.Minimize(cp.sum(cost)), constraints).solve(solver=sys.argv[2]))
