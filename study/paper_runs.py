"""The runs behind the paper's figures, and what is recorded of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..casefile.arrays import Array
from ..casefile.results.result import AgentSchedule, Iteration, Notice, Result
from ..protocol.codec import decode_for_agent, decode_for_coordinator
from ..protocol.messages import Plan, Turn
from ..runtime.case import Case
from ..runtime.simulation import Simulation
from . import solve, solve_central
from .device_details import devices_of

CASE_NAME = "paper-3block"
BLOCKS = GENERATORS, LOADS, WIND = "generators", "loads", "wind"
PRICE_FACTOR = 5
PRICE_RATIOS = (0.2, 0.4, 0.6, 0.8, 1.0)
STIFF_RHO = 100

_WIND_DEVICE = f"{WIND}.devices.1"


@dataclass(frozen=True)
class Message:
    """One request or answer of a turn, as seen on the wire. `size` is in bytes."""

    iteration: int
    block: str
    is_answer: bool
    size: int


@dataclass(frozen=True)
class Recording:
    """A run with all its messages and iterates.

    `plans[block]` and `prices` have a row per iteration. `devices` holds each block's final power, by member.
    """

    result: Result
    messages: list[Message]
    plans: dict[str, Array]
    prices: Array
    devices: dict[str, dict[str, Array]]


@dataclass(frozen=True)
class PaperRuns:
    """All the runs that the paper's figures and claims need.

    `main` uses the paper's settings. `by_ratio` is keyed by β/α, the selling price over the buying price. `stiff` has a
    large ρ, and `default` has this project's own settings.
    """

    case: Case
    main: Recording
    central: Result
    by_ratio: dict[float, Result]
    stiff: Result
    default: Result


def wind_setting(case: Case, key: str) -> Any:
    """Return the value of `key` in the table of the case's wind device."""
    return case.agent_files[case.names.index(WIND)].read()["devices"][0][key]


def record(case: Case) -> Recording:
    """Run the case in this process, and record every turn's messages and every iterate."""
    messages: list[Message] = []
    plans: list[Array] = []
    prices: list[Array] = []
    devices: dict[str, dict[str, Array]] = {}

    def tap(seconds: float, names: list[str], to_coordinator: bool, data: bytes) -> None:
        message = decode_for_coordinator(data) if to_coordinator else decode_for_agent(data)
        if isinstance(message, Turn | Plan):
            messages.append(Message(len(prices) + 1, names[0], to_coordinator, len(data)))

    def observe(event: Iteration | Notice) -> None:
        if isinstance(event, Iteration):
            state = simulation.coordinator.admm.state
            plans.append(state.layout.power(state.plans[:-1]).copy())
            prices.append(state.layout.power(state.price).copy())

    def record_schedule(schedule: AgentSchedule) -> None:
        devices[schedule.name] = {device.name.rpartition("/")[2]: device.power for device in devices_of(schedule)}

    simulation = Simulation(case, observer=observe, on_schedule=record_schedule, tap=tap)
    result = simulation.run()
    by_block = dict(zip(case.names, np.stack(plans, axis=1), strict=True))
    return Recording(result, messages, by_block, np.array(prices), devices)


def run_all(case: Case, tell: Callable[[str], None]) -> PaperRuns:
    """Do all the runs, and pass a line about each stage to `tell`."""
    tell("running Algorithm 1, and the central solve")
    main, central = record(case), solve_central(case)
    tell(f"running it for {len(PRICE_RATIOS)} values of β/α")
    buy = PRICE_FACTOR * np.array(wind_setting(case, "buy_price"))
    by_ratio = {}
    for ratio in PRICE_RATIOS:
        prices = {f"{_WIND_DEVICE}.buy_price": buy, f"{_WIND_DEVICE}.sell_price": ratio * buy}
        by_ratio[ratio] = solve(case.changed(prices), inline=True)
    tell("comparing the stopping rules")
    stiff = solve(case.changed({"grid.admm.rho": STIFF_RHO, "grid.admm.step": STIFF_RHO / 2}), inline=True)
    return PaperRuns(case, main, central, by_ratio, stiff, solve(case.changed({"grid.admm": None}), inline=True))
