"""x"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import (
    Device,
    Model,
    ProxParameters,
)
from ...prox.commitment_trials import as_response, run_trial
from ..common.one_way import OneWay, one_way_constraints

if TYPE_CHECKING:
    from . import GridConnection


class OneWayGridConnection(OneWay):
    def __init__(self, tie: "GridConnection") -> None:
        super().__init__(tie, tie.slots)
        self.tie = tie

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Exact without peak charges. With them, it tries a few levels of peak."""
        tie, rho = self.tie, parameters.rho
        to_buy, to_sell = target.power - tie.buy / rho, target.power - tie.sell / rho
        sold = to_sell.clip(-tie.max_export, 0.0)
        # Where it would stand idle either way, it faces the way that it is nearer to using.
        leaning = (tie.max_export == 0) | ((tie.max_import > 0) & (to_buy + to_sell > 0))

        def ways(bought: Array) -> NDArray[np.bool_]:
            saving = sold * (sold / 2 - to_sell) - bought * (bought / 2 - to_buy)
            imports = np.where(saving == 0, leaning, saving > 0)
            return imports if forced is None else np.where(forced[0], forced[0] > 0, imports)

        imports = ways(bought := to_buy.clip(0.0, tie.max_import))
        if not tie.costly_charges or tie.direct_prox() is None:
            return imports[None]
        paid_for = bought.copy()
        for charge in tie.costly_charges:
            paid_for[charge.slots] = np.minimum(paid_for[charge.slots], charge.so_far)
        candidates = [imports, ways(paid_for), *([] if start is None or forced is not None else [start[0]])]
        trials: dict[bytes, tuple[float, NDArray[np.bool_]]] = {}
        while candidates:
            if (imports := candidates.pop()).tobytes() not in trials:
                trial = run_trial(self._held(imports), target, parameters)
                trials[imports.tobytes()] = trial.value, imports
                shaved = np.minimum(bought, np.maximum(paid_for, trial.plan.power.max()))
                candidates.append(ways(np.where(imports, trial.plan.power, shaved)))
        return min(trials.values(), key=lambda each: each[0])[1][None]

    def _held(self, imports: NDArray[np.bool_]) -> "GridConnection":
        tie = self.tie
        price = np.where(imports, tie.buy, tie.sell)
        return tie.altered(tie.max_import * imports, tie.max_export * ~imports, price, price)

    def with_commitment(self, choices: Commitment) -> Device:
        return self._held(choices[0])

    def relaxed(self) -> Device:
        """Where selling pays more than buying costs, one price lies on the line between its extremes."""
        tie = self.tie
        mean = (tie.buy * tie.max_import + tie.sell * tie.max_export) / (tie.max_import + tie.max_export + 1e-300)
        buy, sell = (np.where(tie.sell > tie.buy, mean, price) for price in (tie.buy, tie.sell))
        return tie.altered(tie.max_import, tie.max_export, buy, sell)

    def capped_at(self, power: float) -> Committable:
        """Return the connection with its import and export limits cut to `power`."""
        tie = self.tie
        max_import = tie.max_import.clip(max=power)
        max_export = tie.max_export.clip(max=power)
        return OneWayGridConnection(tie.altered(max_import, max_export, tie.buy, tie.sell))

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Exact, unless peak charges overlap or average over several slots."""
        tie = self.tie
        margin, exporting = tie.buy - price.power, np.minimum((price.power - tie.sell) * tie.max_export, 0.0)
        most, peaks, is_charged = tie.max_import.copy(), 0.0, np.zeros(self.slots, bool)
        for charge in tie.costly_charges:
            slots, longest = charge.slots[~is_charged[charge.slots]], charge.counts.max()
            # Between these caps the cost is concave, so one of them is best.
            caps = np.unique(np.append(most[slots], charge.so_far * longest))
            bills = charge.weight * np.maximum(caps / longest - charge.so_far, 0.0)
            trades = np.minimum(margin[slots] * np.minimum(most[slots], caps[:, None]), exporting[slots])
            best = (bills + trades.sum(axis=1)).argmin()
            most[slots], is_charged[slots], peaks = np.minimum(most[slots], caps[best]), True, peaks + bills[best]
        power = np.where(margin * most < exporting, most, -tie.max_export * (exporting < 0))
        return as_response(Row(power), float(np.minimum(margin * most, exporting).sum() + peaks), price)

    def model(self, base: float) -> Model:
        import cvxpy as cp

        tie = self.tie
        bought, sold = cp.Variable(tie.slots, nonneg=True), cp.Variable(tie.slots, nonneg=True)
        on, constraints = one_way_constraints(bought, tie.max_import / base, sold, tie.max_export / base)
        cost = (tie.buy * base) @ bought - (tie.sell * base) @ sold
        cost = sum((charge.expression(bought, base) for charge in tie.costly_charges), cost)
        return Model(base * (bought - sold), cost, constraints, details={"on": on})
