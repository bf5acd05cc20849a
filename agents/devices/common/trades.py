"""What is bought and sold to keep a promise, scenario by scenario."""

import numpy as np

from ....casefile.series.source import Array


class Trades:
    """A row per scenario and a column per slot. Prices that are certain have one row.

    `outputs` are injections, less what is spilled, and `sell` is what a surplus really earns.
    """

    def __init__(self, outputs: Array, buy: Array, sell: Array, curtail: bool) -> None:
        # Paid to buy, it spills all its output. Charged to sell, it spills the surplus, which then earns nothing.
        self.spills_surplus = (sell < 0) & curtail
        if curtail:
            sell = np.where(buy < 0, buy, np.maximum(sell, 0))
            outputs = np.where(buy < 0, np.minimum(outputs, 0), outputs) if (buy < 0).any() else outputs
        self.buy, self.sell = np.broadcast_arrays(buy, sell)
        self.outputs = np.broadcast_to(outputs, np.broadcast_shapes(outputs.shape, self.buy.shape))

    def costs(self, power: Array) -> Array:
        """Per hour, in each scenario and slot."""
        shortfalls = power - self.outputs
        return np.where(shortfalls > 0, self.buy, self.sell) * shortfalls

    def expected_amounts(self, power: Array) -> dict[str, Array]:
        shortfalls = power - self.outputs
        return {
            "expected_purchase": np.maximum(shortfalls, 0).mean(axis=0),
            "expected_sale": np.where(self.spills_surplus, 0.0, np.maximum(-shortfalls, 0)).mean(axis=0),
        }
