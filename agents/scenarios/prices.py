"""Buying and selling prices that may differ from one scenario to the next."""

from dataclasses import dataclass, replace

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.errors import format_count
from ...casefile.series.source import InputSource
from .keys import Price, PriceTable, ScenarioSpec
from .sources import Scenarios, read_samples, read_scenarios

PRICE_KEYS = ("buy_price", "sell_price")


@dataclass(frozen=True)
class ScenarioPrices:
    """The buying and selling prices. Each has a column for each slot, and a row for each scenario or one for all."""

    buy: Array
    sell: Array
    sampled: dict[str, Scenarios]
    """The scenarios of the prices that are given as `samples`, by key."""


def read_with_prices(
    spec: ScenarioSpec, prices: tuple[Price, Price], source: InputSource
) -> tuple[Scenarios, ScenarioPrices]:
    """Return the scenarios of `spec`, and the buying and selling `prices` in each, paired row by row.

    A `forecast` is a single scenario, which goes with every row of the prices.
    """
    scenarios = read_scenarios(spec, source)
    certain = {}
    paired = {} if spec.samples is None else {"samples": scenarios}
    for key, price in zip(PRICE_KEYS, prices, strict=True):
        location = f"{key}.samples"
        if not isinstance(price, PriceTable) or price.samples is None:
            certain[key] = source.series(key, price)[None, :]
        elif spec.samples is None and spec.forecast is None:
            cause = "cannot be paired with scenarios that are drawn at random; give `samples` too"
            raise source.error(location, cause)
        else:
            paired[location] = read_samples(location, price.samples, source)
    if len(paired) > 1:
        paired = _common_rows(paired, source)
    sampled = {key: paired[f"{key}.samples"] for key in PRICE_KEYS if key not in certain}
    values = [certain[key] if key in certain else sampled[key].samples for key in PRICE_KEYS]
    values[1] = source.provider.held_at_most(source, "sell_price", values[1], values[0], "buy_price")
    buy, sell = np.broadcast_arrays(*values)
    row = int((sell > buy).any(axis=1).argmax())
    location = f"sell_price, scenario {row + 1}" if sampled else "sell_price"
    cause = "{} is above buy_price, {}, so the cost is not convex"
    source.require(sell[row] <= buy[row], location, cause, sell[row], buy[row])
    return paired.get("samples", scenarios), ScenarioPrices(values[0], values[1], sampled)


def _common_rows(paired: dict[str, Scenarios], source: InputSource) -> dict[str, Scenarios]:
    """Leave out of all the series any past day that one of them lacks, so that their rows still belong together."""
    present = {key: _rows_present(key, scenarios, source) for key, scenarios in paired.items()}
    (first, rows), *others = present.items()
    for key, other_rows in others:
        if len(other_rows) != len(rows):
            found = format_count(len(other_rows), "row")
            raise source.error(key, f"has {found}, but {first} has {len(rows):,}; they are paired row by row")
    shared = np.all(list(present.values()), axis=0)
    if not shared.any():
        cause = f"has no whole past day in common with {first}"
        source.provider.fall_back(source, others[-1][0], cause, "the latest of each are paired")
        return {key: replace(each, samples=each.samples[:1]) for key, each in paired.items()}
    return {key: replace(each, samples=each.samples[shared[present[key]]]) for key, each in paired.items()}


def _rows_present(key: str, scenarios: Scenarios, source: InputSource) -> Flags:
    """Return, for each row that was asked for, whether the scenarios have it."""
    table = scenarios.past_of
    count = len(scenarios.samples)
    if table is None or table.past_days is None or table.past_days == count:
        return np.ones(count, dtype=bool)
    return source.provider.whole_days(source, key, table, table.past_days)
