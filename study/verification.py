"""Checking a result against the central solve, and each LC's published plan against its own limits."""

from collections.abc import Mapping
from pathlib import Path

import msgspec
import numpy as np

from ..agents.device import UNCHECKED, Device, DeviceDispatch, unchecked
from ..agents.executor import BREACH
from ..casefile.files import read_bytes
from ..casefile.results.result import SCHEDULES_FOLDER, AgentSchedule, Result
from ..casefile.results.verification import Verification
from ..runtime.case import Case
from .comparison import contradicts, cost_gap

DISAGREEMENT = "this result does not agree with the central solve"
_TOLERANCE = 1e-4
_WRONG_TOTAL = "the LCs' own plans do not add up to the result's total"


def verify_result(case: Case, result: Result) -> Verification:
    """Check a result that has its LCs' schedules. The findings go into its `verification`, and its `warnings`.

    They are also returned in full, since a masked result must keep no figure of any LC.
    """
    # Imported late, because cvxpy takes longer to load than a small run takes.
    from .central.solve import solve_centrally

    central = solve_centrally(case, None)
    found = _check_plans(case, result, result.schedules)
    found.central_status = central.status
    found.central_net_cost = central.net_cost
    found.central_gap = central.gap
    found.relative_gap = cost_gap(result, central)
    found.contradicts_central = contradicts(result, central)

    kept = _without_private_figures(found, result) if result.is_masked else found
    result.verification = kept
    if kept.contradicts_central:
        result.warnings.append(DISAGREEMENT)
    result.warnings += [f"verify found a broken limit: {text}" for text in kept.breaches]
    result.warnings += kept.unchecked
    return found


def breaches(case: Case, result: Result, folder: Path) -> list[str]:
    """Return the limits that a saved run's plans break. `folder` is the run's `out`, with the LCs' details."""
    paths = {name: folder / SCHEDULES_FOLDER / f"{name}.schedule.json" for name in case.names}
    schedules = {
        name: msgspec.json.decode(read_bytes(path, 2**32), type=AgentSchedule)
        for name, path in paths.items()
        if _why_no_schedule(name, result) is None
    }
    return _check_plans(case, result, schedules).breaches


def _why_no_schedule(name: str, result: Result) -> str | None:
    """Return why this LC's own schedule does not stand for its part of the result, or None if it does."""
    if name in result.lost_agents and (result.is_masked or name in result.unconfirmed_agents):
        return "it was lost during the run"
    if result.is_masked and result.status == "not_converged":
        return "a masked run that has not converged may leave its LCs no schedule"
    if name in result.unconfirmed_agents:
        return "it did not confirm its schedule"
    return None


def _check_plans(case: Case, result: Result, schedules: Mapping[str, AgentSchedule]) -> Verification:
    """Check each LC's plan against its limits, and in a masked run that the plans add up to the total."""
    schedules = {name: own for name, own in schedules.items() if _why_no_schedule(name, result) is None}
    power = {name: schedule.power for name, schedule in schedules.items()} if result.is_masked else result.power
    scale = max(float(np.abs(series).max()) for series in (result.fixed_load, *power.values()))
    found = Verification()
    for agent in case.load_agents():
        name = agent.name
        device = agent.device
        tolerance = _TOLERANCE * min(device.size, scale or device.size)
        if name in schedules:
            details = {key: np.array(values) for key, values in schedules[name].distinct_details.items()}
            dispatch = DeviceDispatch(np.array(power[name]), np.array(schedules[name].reserve), details)
            texts = device.violations(dispatch, tolerance)
        elif name in power and name not in result.lost_agents:
            # A device's own check needs its details. That of its model needs only what the coordinator published.
            reserve = result.reserve.get(name, np.zeros(result.horizon.slots))
            texts = Device.violations(device, DeviceDispatch(np.array(power[name]), np.array(reserve), {}), tolerance)
        else:
            texts = unchecked(_why_no_schedule(name, result) or "its own schedule is missing")
        for text in texts:
            findings = found.unchecked if UNCHECKED in text else found.breaches
            findings.append(f"{name}: {text}")
    if result.is_masked and schedules and {*schedules, *result.lost_agents} >= set(case.names):
        errors = np.abs(sum(map(np.array, power.values())) - np.array(result.total_power))
        if errors.max() > _TOLERANCE * (scale or 1.0):
            found.breaches.append(f"{_WRONG_TOTAL} in slot {errors.argmax() + 1}")
    return found


def _without_private_figures(found: Verification, result: Result) -> Verification:
    """Return the findings with no limit, power or device of an LC, and with no cost unless the run knows its own."""

    def by_name(texts: list[str], finding: str) -> list[str]:
        short = (text if text.startswith(_WRONG_TOTAL) else f"{text.partition(': ')[0]}: {finding}" for text in texts)
        return list(dict.fromkeys(short))

    kept = msgspec.structs.replace(
        found, breaches=by_name(found.breaches, BREACH), unchecked=by_name(found.unchecked, UNCHECKED)
    )
    if result.net_cost is None:
        kept.central_net_cost = None
        kept.central_gap = None
    return kept
