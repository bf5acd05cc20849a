"""A grid connection that never imports and exports in one slot."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...committable import Commitment, Committable, ForcedCommitment, as_forced
from ...device import Device, DeviceDispatch, Model, PowerRange, ProxParameters
from ...prox.commitment_trials import as_response, run_trial
from ..common.one_way import OneWay, one_way_constraints

if TYPE_CHECKING:
    from . import GridConnection

_SLIGHT_SHARE = 1e-3


class OneWayGridConnection(OneWay):
    """A grid connection with import ≤ max_import·u and export ≤ max_export·(1 − u), for a binary u in each slot.

    Its selling price may exceed its buying price, which would otherwise make the cost non-convex.
    """

    def __init__(self, connection: "GridConnection") -> None:
        super().__init__(connection, connection.slots)
        self.connection = connection

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the better direction in each slot. This is exact without peak charges; with them, a few peaks are
        tried.
        """
        connection = self.connection
        to_buy = target.power - connection.buy / parameters.rho
        to_sell = target.power - connection.sell / parameters.rho
        sold = to_sell.clip(-connection.max_export, 0.0)
        # A slot that is idle in either direction takes the direction that is nearer to being used.
        preferred = (connection.max_export == 0) | ((connection.max_import > 0) & (to_buy + to_sell > 0))

        def directions(bought: Array) -> NDArray[np.bool_]:
            saving = sold * (sold / 2 - to_sell) - bought * (bought / 2 - to_buy)
            imports = np.where(saving == 0, preferred, saving > 0)
            return imports if forced is None else np.where(forced[0], forced[0] > 0, imports)

        bought = to_buy.clip(0.0, connection.max_import)
        imports = directions(bought)
        if not connection.costly_charges or connection.direct_prox() is None:
            return imports[None]
        paid_for = bought.copy()
        for charge in connection.costly_charges:
            paid_for[charge.slots] = np.minimum(paid_for[charge.slots], charge.so_far)
        candidates = [imports, directions(paid_for)]
        if start is not None and forced is None:
            candidates.append(start[0])
        trials: dict[bytes, tuple[float, NDArray[np.bool_]]] = {}
        while candidates:
            imports = candidates.pop()
            if imports.tobytes() not in trials:
                trial = run_trial(self._with_directions(imports), target, parameters)
                trials[imports.tobytes()] = trial.value, imports
                shaved = np.minimum(bought, np.maximum(paid_for, trial.plan.power.max()))
                candidates.append(directions(np.where(imports, trial.plan.power, shaved)))
        _, best = min(trials.values(), key=lambda each: each[0])
        return best[None]

    def _with_directions(self, imports: NDArray[np.bool_]) -> "GridConnection":
        connection = self.connection
        price = np.where(imports, connection.buy, connection.sell)
        return connection.altered(connection.max_import * imports, connection.max_export * ~imports, price, price)

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex connection that is open only in these directions."""
        return self._with_directions(choices[0])

    def relaxed(self) -> Device:
        """Return the convex hull: where selling pays more than buying costs, one price joins the two limits."""
        connection = self.connection
        mean = (connection.buy * connection.max_import + connection.sell * connection.max_export) / (
            connection.max_import + connection.max_export + 1e-300
        )
        buy, sell = (
            np.where(connection.sell > connection.buy, mean, price) for price in (connection.buy, connection.sell)
        )
        return connection.altered(connection.max_import, connection.max_export, buy, sell)

    def capped_at(self, power: float) -> Committable:
        """Return the connection with its import and export limits cut to `power`."""
        return self.within(PowerRange(-power, power))

    def within(self, usable: PowerRange) -> Committable:
        """Return the connection with its import and export limits cut to what can be used."""
        connection = self.connection
        max_import = np.minimum(connection.max_import, np.maximum(usable.high, 0.0))
        max_export = np.minimum(connection.max_export, np.maximum(-usable.low, 0.0))
        return OneWayGridConnection(connection.altered(max_import, max_export, connection.buy, connection.sell))

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return the best plan at these prices, exactly unless peak charges overlap or average over several slots."""
        connection = self.connection
        margin = connection.buy - price.power
        exporting = np.minimum((price.power - connection.sell) * connection.max_export, 0.0)
        import_limit = connection.max_import.copy()
        peak_cost = 0.0
        is_charged = np.zeros(self.slots, bool)
        for charge in connection.costly_charges:
            slots = charge.slots[~is_charged[charge.slots]]
            longest = charge.counts.max()
            # Between these caps the cost is concave, so one of them is best.
            caps = np.unique(np.append(import_limit[slots], charge.so_far * longest))
            bills = charge.weight * np.maximum(caps / longest - charge.so_far, 0.0)
            trades = np.minimum(margin[slots] * np.minimum(import_limit[slots], caps[:, None]), exporting[slots])
            best = (bills + trades.sum(axis=1)).argmin()
            import_limit[slots] = np.minimum(import_limit[slots], caps[best])
            is_charged[slots] = True
            peak_cost += bills[best]
        power = np.where(margin * import_limit < exporting, import_limit, -connection.max_export * (exporting < 0))
        return as_response(Row(power), float(np.minimum(margin * import_limit, exporting).sum() + peak_cost), price)

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return what each slot forgoes by being open to import and not to export, ignoring peak charges."""
        connection = self.connection
        importing = np.minimum((connection.buy - price.power) * connection.max_import, 0.0)
        exporting = np.minimum((price.power - connection.sell) * connection.max_export, 0.0)
        return (importing - exporting)[None]

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return zeros, since the direction may change freely."""
        return np.zeros(len(patterns))

    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return the limit of each slot's direction, and zero for the other."""
        return PowerRange(-self.connection.max_export * ~choices[0], self.connection.max_import * choices[0])

    def rounded(self, dispatch: DeviceDispatch, held: Commitment | None) -> ForcedCommitment:
        """Return the directions of the relaxed plan.

        Where selling pays more than buying costs, that plan mixes full import with full export. Those slots take turns,
        with the rounding error carried forward.
        """
        if held is not None:
            return as_forced(held)
        connection = self.connection
        spans = connection.max_import + connection.max_export
        above_export = dispatch.power + connection.max_export
        imports = (connection.max_export == 0) | ((connection.max_import > 0) & (dispatch.power >= 0))
        is_mixed = (connection.sell > connection.buy) & (connection.max_import > 0) & (connection.max_export > 0)
        is_mixed &= np.minimum(above_export, spans - above_export) > _SLIGHT_SHARE * spans
        owed = 0.0
        for slot in np.flatnonzero(is_mixed):
            owed += above_export[slot]
            imports[slot] = owed > spans[slot] / 2
            owed -= imports[slot] * spans[slot]
        return as_forced(imports[None])

    def model(self, base: float) -> Model:
        """Return the mixed-integer model, with separate variables for import and export."""
        import cvxpy as cp

        connection = self.connection
        bought, sold = cp.Variable(connection.slots, nonneg=True), cp.Variable(connection.slots, nonneg=True)
        on, constraints = one_way_constraints(bought, connection.max_import / base, sold, connection.max_export / base)
        cost = (connection.buy * base) @ bought - (connection.sell * base) @ sold
        cost = sum((charge.expression(bought, base) for charge in connection.costly_charges), cost)
        return Model(base * (bought - sold), cost, constraints, details={"on": on})
