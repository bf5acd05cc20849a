"""What a device is tested on where `--actuals` gives nothing: its own series, or its mean prices."""

from ...agents.scenarios.prices import PRICE_KEYS
from ...agents.scenarios.sources import Scenarios
from ...casefile.arrays import Array
from ...casefile.errors import CaseError
from ...casefile.horizon import Horizon
from ...casefile.tables.read import TableValues, read_series
from .actuals import Measurables
from .commitments import Renewable


def sampled_prices(renewable: Renewable) -> dict[str, Scenarios]:
    """Return a device's uncertain prices, by the names that `--actuals` gives them."""
    sampled = renewable.settlement.prices.sampled if renewable.is_priced else {}
    return {f"{renewable.name}.{key}": scenarios for key, scenarios in sampled.items()}


def measurables(renewables: list[Renewable]) -> Measurables:
    """Return the devices and prices that `--actuals` may name."""
    has_demand = any(renewable.uncertainty.quantity == "consumption" for renewable in renewables)
    prices = [name for renewable in renewables for name in sampled_prices(renewable)]
    kinds = "wind, solar or demand" if has_demand else "wind or solar"
    return Measurables([renewable.name for renewable in renewables], prices, kinds)


def own_actuals(renewable: Renewable, measured: dict[str, TableValues], horizon: Horizon) -> dict[str, TableValues]:
    """Return, for scenarios from past days, what their series hold in the plan's span, or failing that those days."""
    uncertain = sampled_prices(renewable)
    if renewable.name in measured or measured.keys() & uncertain.keys():
        return {}
    if renewable.origin != "forecast":
        uncertain[renewable.name] = renewable.uncertainty.scenarios
    series = {name: scenarios.past_of for name, scenarios in uncertain.items() if scenarios.past_of}
    if not series:
        return {}
    if len(series) == len(uncertain):
        try:
            readings = {name: read_series(table, renewable.file.parent, horizon) for name, table in series.items()}
        except CaseError:
            pass  # The plan's span is still to come, or the meter missed some of it.
        else:
            return {
                name: TableValues(one.values[None, :], one.description, one.warnings) for name, one in readings.items()
            }
    return {name: TableValues(each.samples, "the days that it was planned on") for name, each in uncertain.items()}


def tested_prices(renewable: Renewable, measured: dict[str, TableValues]) -> list[Array]:
    """Return the buying and selling prices to test on.

    Planned rows of prices belong to planned rows of output, so with other outputs only their mean holds.
    """
    prices = renewable.settlement.prices
    names = [f"{renewable.name}.{key}" for key in PRICE_KEYS]
    return [
        measured[name].values if name in measured else planned.mean(axis=0, keepdims=True)
        for name, planned in zip(names, (prices.buy, prices.sell), strict=True)
    ]


def price_notes(renewable: Renewable, measured: dict[str, TableValues]) -> list[str]:
    """Return notes on why a device's uncertain prices may not be a fair test."""
    notes = []
    for name, scenarios in sampled_prices(renewable).items():
        if name in measured:
            notes += notes_on_actuals(name, measured[name], scenarios)
        else:
            quantity = renewable.uncertainty.quantity
            notes.append(
                f"{name}: it is held at its mean, which leaves out how it moves with the {quantity}; "
                f"give its rows with --actuals {name}=FILE"
            )
    return notes


def notes_on_actuals(name: str, actuals: TableValues, planned: Scenarios) -> list[str]:
    """Return the warnings from reading actuals, and a note if the plan was made on some of the same rows."""
    notes = [f"{name}: {text}" for text in actuals.warnings]
    rows = actuals.values
    seen = {row.tobytes() for row in planned.samples}
    if repeats := sum(row.tobytes() in seen for row in rows):
        notes.append(f"{name}: the plan was made on {repeats:,} of these {len(rows):,} scenarios")
    return notes
