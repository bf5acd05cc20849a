"""Finding a case's uncertain devices and their planned power, and confirming that a result belongs to the case."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...agents.agent_file import Agent
from ...agents.committable import Commitment, Committable
from ...agents.device import Device, ProxFailed, ProxParameters
from ...agents.prox.device_prox import DeviceProx
from ...agents.scenarios.sources import ORIGINS
from ...agents.uncertainty import ImbalanceSettlement, Uncertainty
from ...casefile.arrays import Array
from ...casefile.errors import CaseError, format_list
from ...casefile.files import read_bytes
from ...casefile.limits import MAX_DATA_BYTES
from ...casefile.results.result import RESULT_FILE, SCHEDULES_FOLDER, AgentSchedule, Result
from ...protocol.rows import Row, RowLayout
from ...runtime.case import Case
from ..device_details import commitment_in

_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Renewable:
    """A device with an uncertain output or consumption, and where it is in the case."""

    name: str
    """The LC's name, or `site/device`."""
    key: str
    """Where `Case.changed` finds the device's table."""
    origin: str
    """The key that describes its scenarios: one of `ORIGINS`."""
    file: Path
    size: float
    uncertainty: Uncertainty
    metered_as: str
    """The outermost device whose power is all this one's."""

    @property
    def is_priced(self) -> bool:
        """Whether the device's imbalances have a price, as those of a stochastic bid do."""
        return self.uncertainty.settlement is not None

    @property
    def settlement(self) -> ImbalanceSettlement:
        """How the imbalances of a priced device are paid for."""
        assert self.uncertainty.settlement is not None
        return self.uncertainty.settlement


def find_renewables(case: Case, agents: list[Agent]) -> list[Renewable]:
    """Return the devices with an uncertain output or consumption. Those whose imbalances have a price come first."""

    def within(device: Device, table: dict[str, Any], name: str, key: str, meter: str) -> Iterator[Renewable]:
        if uncertainty := device.uncertainty():
            origin = next(word for word in ORIGINS if word in table)
            yield Renewable(name, key, origin, file.path, device.size, uncertainty, meter)
        members = device.members()
        for index, (member, inner) in enumerate(members.items()):
            inner_name = f"{name}/{member}"
            inner_key = f"{key}.devices.{index + 1}"
            inner_meter = meter if len(members) == 1 else inner_name
            yield from within(inner, table["devices"][index], inner_name, inner_key, inner_meter)

    found = []
    for file, agent in zip(case.agent_files, agents, strict=True):
        found += within(agent.device, file.read(), agent.name, agent.name, agent.name)
    return sorted(found, key=lambda renewable: not renewable.is_priced)


def read_commitment(renewable: Renewable, result: Result, folder: Path) -> Array:
    """Return the power that a result plans for a device. Within a site, that takes the LC's own schedule file."""
    owner, _, member = renewable.metered_as.partition("/")
    if not member:
        return np.array(result.power[owner])
    return _read_details(owner, [f"{member}/power"], f"the power of {renewable.name}", result, folder)[0]


def _read_choices(name: str, device: Committable, result: Result, folder: Path) -> Commitment:
    if device.switches == 1:
        return np.array([result.on[name]])
    keys = list(device.commitment_details(np.zeros((device.switches, 1), bool)))
    rows = _read_details(name, keys, f"what is on in {name}", result, folder)
    return commitment_in(dict(zip(keys, rows, strict=True)), device)


def _read_details(owner: str, keys: list[str], what: str, result: Result, folder: Path) -> list[Array]:
    """Return series from an LC's schedule file. `what` says in a message what they are needed for."""
    path = folder / SCHEDULES_FOLDER / f"{owner}.schedule.json"
    need = f"only this file tells {what}"
    if not path.exists():
        raise CaseError.at(path, "", f"no such file, and {need}; copy it from that LC's --out")
    try:
        schedule = msgspec.json.decode(read_bytes(path, MAX_DATA_BYTES), type=AgentSchedule)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise CaseError.at(path, "", f"is not a whole schedule: {error}") from None
    # Runs on the virtual clock may share an id.
    if (schedule.run_id, schedule.power) != (result.run_id, result.power[owner]):
        raise CaseError.at(path, "", f"is from another run than {RESULT_FILE}, and {need}")
    for key in keys:
        if len(schedule.details.get(key, [])) != result.horizon.slots:
            member, _, quantity = key.rpartition("/")
            raise CaseError.at(path, "details", f"has no {quantity} for {member!r}, so it is not of this case")
    return [np.array(schedule.details[key]) for key in keys]


def confirm_result(case: Case, agents: list[Agent], renewables: list[Renewable], result: Result, path: Path) -> float:
    """Return a result's net cost, which is known here even if an LC withheld its own. Refuse another case's result.

    Each LC repeats one proximal step at the final prices, which must return its plan if its file is unchanged.
    """

    def refusal(key: str, cause: str) -> CaseError:
        return CaseError.at(path, key, f"{cause}, so this is not a result of {case.grid_file.path.parent} as it is now")

    grid = case.grid
    if result.is_masked:
        raise CaseError.at(path, "method", "is masked, so it holds no LC's plan to evaluate; run again without masking")
    if result.status not in ("optimal", "feasible", "balanced"):
        cause = f"is {result.status}; only an optimal, feasible or balanced schedule can be evaluated"
        raise CaseError.at(path, "status", cause)
    if differing := sorted(result.power.keys() ^ set(case.names)):
        raise refusal("power", f"the LCs differ ({format_list(differing)})")
    if differing := sorted(
        result.on.keys() ^ {agent.name for agent in agents if isinstance(agent.device, Committable)}
    ):
        raise refusal("on", f"the LCs that switch differ ({format_list(differing)})")
    if result.horizon != grid.horizon:
        raise refusal("horizon", "the slots differ")
    for key in ("fixed_load", "spinning_reserve"):
        if not np.allclose(getattr(result, key), getattr(grid, key), rtol=1e-9, atol=0):
            raise refusal(key, "the values differ")

    hours, slots = grid.horizon.slot_hours, grid.horizon.slots
    layout = RowLayout.of(grid)
    price = np.array(result.price)
    prices = layout.join(Row(price, np.array(result.reserve_price)))
    power_scale = max(float(np.abs(list(result.power.values())).sum(axis=0).mean()), 1e-3 * renewables[0].size)
    buy_prices = [each.settlement.prices.buy for each in renewables if each.is_priced]
    price_scale = max(float(np.abs(values).mean()) for values in [result.price, *buy_prices])
    # Where plants curtail in every slot, the prices are only a solver's noise around zero.
    price_scale = price_scale if price_scale > max(1e-9, 1e-4 / max(power_scale, 100)) else 1.0
    # At the final prices, an LC whose file is unchanged answers its own plan with that plan. A balanced schedule
    # does not agree with its prices, so there a far stiffer ρ leaves only the LC's limits and cost to be compared.
    rho = price_scale / power_scale * (1e5 if result.status == "balanced" else 1)
    unserved = np.array(result.unserved)
    lost_load_price = grid.lost_load_price or 0.0
    sheddable = grid.fixed_load.clip(min=0) if lost_load_price else 0.0
    moves = np.abs((unserved + (price - lost_load_price) / rho).clip(0, sheddable) - unserved)
    if moves.max() > _TOLERANCE * power_scale:
        raise refusal("unserved", f"does not agree with lost_load_price in slot {moves.argmax() + 1}")
    net_cost = lost_load_price * float(unserved.sum()) * hours
    for agent in agents:
        power = np.array(result.power[agent.name])
        device = agent.device
        if isinstance(device, Committable):
            # The prices are those with the commitment fixed.
            try:
                device = device.with_commitment(_read_choices(agent.name, device, result, path.parent))
            except ProxFailed:
                raise refusal(f"on.{agent.name}", "is not a pattern that this LC can keep") from None
        operator = DeviceProx(device, agent.name, "direct")
        plan = layout.join(Row(power, np.array(result.reserve.get(agent.name, [0.0] * slots))))
        answer = operator.prox(layout.split(plan + prices / rho), ProxParameters(rho, rho)).power
        moves = np.abs(answer - power)
        if moves.max() > _TOLERANCE * power_scale:
            raise refusal(f"power.{agent.name}", f"is not what that LC would plan in slot {moves.argmax() + 1}")
        # The LC's marginal cost is the price, which takes the small move back out.
        cost = (operator.cost(answer) - float(price @ (answer - power))) * hours
        stated = result.cost.get(agent.name)
        if stated is not None and abs(stated - cost) > _TOLERANCE * 0.1 * price_scale * power_scale * slots * hours:
            raise refusal(f"cost.{agent.name}", f"is {stated:.6g}, but that plan now costs {cost:.6g}")
        net_cost += cost if stated is None else stated
    return net_cost
