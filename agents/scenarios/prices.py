"""Buying and selling prices that may differ from one scenario to the next."""

from dataclasses import dataclass, replace

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.series.source import InputSource
from .keys import Price, PriceTable, ScenarioSpec
from .sources import Scenarios, read_samples, read_scenarios

PRICE_KEYS = ("buy_price", "sell_price")


@dataclass(frozen=True)
class ScenarioPrices:
    """A column per slot. Each has a row per scenario, or one row for all."""

    buy: Array
    sell: Array
    sampled: dict[str, Scenarios]
    """Those that are given as samples, by key."""


def read_paired(
    spec: ScenarioSpec, prices: tuple[Price, Price], source: InputSource
) -> tuple[Scenarios, ScenarioPrices]:
    """The scenarios of `spec`, and its prices in each. A forecast holds in as many as the prices have."""
    scenarios, certain = read_scenarios(spec, source), {}
    paired = {} if spec.samples is None else {"samples": scenarios}
    for key, price in zip(PRICE_KEYS, prices, strict=True):
        place = f"{key}.samples"
        if not isinstance(price, PriceTable) or price.samples is None:
            certain[key] = source.series(key, price)[None, :]
        elif spec.samples is None and spec.forecast is None:
            raise source.error(place, "cannot be paired with scenarios that are drawn at random; give `samples` too")
        else:
            paired[place] = read_samples(place, price.samples, source)
    paired = _in_common(paired, source) if len(paired) > 1 else paired
    sampled = {key: paired[f"{key}.samples"] for key in PRICE_KEYS if key not in certain}
    values = [certain[key] if key in certain else sampled[key].samples for key in PRICE_KEYS]
    buy, sell = np.broadcast_arrays(*values)
    row = int((sell > buy).any(axis=1).argmax())
    place = f"sell_price, scenario {row + 1}" if sampled else "sell_price"
    cause = "{} is above buy_price, {}, so the cost is not convex"
    source.require(sell[row] <= buy[row], place, cause, sell[row], buy[row])
    return paired.get("samples", scenarios), ScenarioPrices(values[0], values[1], sampled)


def _in_common(paired: dict[str, Scenarios], source: InputSource) -> dict[str, Scenarios]:
    """A past day that one series lacks is left out of them all, so that rows still belong together."""
    present = {key: _rows_present(key, scenarios, source) for key, scenarios in paired.items()}
    (first, rows), *others = present.items()
    for key, own in others:
        if len(own) != len(rows):
            found = f"{len(own):,} row{'s' * (len(own) > 1)}"
            raise source.error(key, f"has {found}, but {first} has {len(rows):,}; they are paired row by row")
    shared = np.all(list(present.values()), axis=0)
    if not shared.any():
        cause = f"has no whole past day in common with {first}"
        source.provider.fall_back(source, others[-1][0], cause, "the latest of each are paired")
        return {key: replace(each, samples=each.samples[:1]) for key, each in paired.items()}
    return {key: replace(each, samples=each.samples[shared[present[key]]]) for key, each in paired.items()}


def _rows_present(key: str, scenarios: Scenarios, source: InputSource) -> Flags:
    """For each row that was asked for, whether it is there."""
    table, count = scenarios.past_of, len(scenarios.samples)
    if table is None or table.past_days is None or table.past_days == count:
        return np.ones(count, dtype=bool)
    return source.provider.whole_days(source, key, table, table.past_days)
