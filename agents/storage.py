"""A battery, or any other store of energy."""

import numpy as np

from ..casefile.devices import StorageSpec
from ..casefile.errors import RunError
from ..casefile.source import Array, Source
from .device import Device, Model, PowerOnlyStepper, largest


class Storage(Device):
    """P = discharge − charge;  E_t = E_{t−1} + hours·(η_c·charge − discharge/η_d);  min_energy ≤ E ≤ capacity;

    E_T ≥ final_energy;  charge/max_charge + discharge/max_discharge ≤ 1. Each unit discharged costs wear_cost.
    """

    kind = "storage"

    def __init__(self, spec: StorageSpec, source: Source) -> None:
        self.spec = spec
        self.slots, hours = source.horizon.slots, source.horizon.slot_hours
        self.gain, self.drain = hours * spec.charge_efficiency, hours / spec.discharge_efficiency
        final = spec.initial_energy if spec.final_energy is None else spec.final_energy
        for key, energy in (
            ("min_energy", spec.min_energy),
            ("initial_energy", spec.initial_energy),
            ("final_energy", final),
        ):
            if energy > spec.capacity:
                raise source.error(key, f"{energy:g} is above capacity, {spec.capacity:g}")
        if spec.initial_energy < spec.min_energy:
            raise source.error("initial_energy", f"{spec.initial_energy:g} is below min_energy, {spec.min_energy:g}")
        fullest = spec.initial_energy + self.slots * self.gain * spec.max_charge
        if final > fullest * (1 + 1e-12):
            raise source.error("final_energy", f"is {final:g}, but charging all the time reaches only {fullest:g}")
        self.least_energy = np.full(self.slots, spec.min_energy)
        self.least_energy[-1] = max(spec.min_energy, final)
        self.size = largest(min(max(spec.max_charge, spec.max_discharge), spec.capacity / self.gain))
        # The share of a slot that one unit of power takes up. A direction with no power takes none.
        self.charge_share, self.discharge_share = (
            1 / most if most else 0.0 for most in (spec.max_charge, spec.max_discharge)
        )

    def direct_stepper(self) -> "StorageStepper":
        return StorageStepper(self)

    def model(self, base: float) -> Model:
        import cvxpy as cp

        spec = self.spec
        charge, discharge = cp.Variable(self.slots, nonneg=True), cp.Variable(self.slots, nonneg=True)
        stored = cp.cumsum(self.gain * charge - self.drain * discharge)
        constraints = [
            base * self.charge_share * charge + base * self.discharge_share * discharge <= 1,
            stored >= (self.least_energy - spec.initial_energy) / base,
            stored <= (spec.capacity - spec.initial_energy) / base,
        ]
        constraints += [
            flow == 0 for flow, most in ((charge, spec.max_charge), (discharge, spec.max_discharge)) if not most
        ]
        cost = spec.wear_cost * base * cp.sum(discharge)
        return Model(
            base * (discharge - charge), cost, constraints, details={"energy": spec.initial_energy + base * stored}
        )


class StorageStepper(PowerOnlyStepper):
    """The turn as a sparse quadratic program in charge, discharge and energy stored, set up once."""

    def __init__(self, storage: Storage) -> None:
        import piqp
        from scipy import sparse

        self._storage, self.slots = storage, storage.slots
        spec, base, slots = storage.spec, storage.size, storage.slots
        one, none = sparse.identity(slots), sparse.csc_matrix((slots, slots))
        self._hessian = sparse.csc_matrix(sparse.bmat([[one, -one, none], [-one, one, none], [none, none, none]]))
        dynamics = sparse.hstack([-storage.gain * one, storage.drain * one, one - sparse.eye(slots, k=-1)])
        sharing = sparse.hstack([base * storage.charge_share * one, base * storage.discharge_share * one, none])
        lowest = np.concatenate((np.zeros(2 * slots), storage.least_energy - spec.initial_energy)) / base
        highest = np.repeat([spec.max_charge, spec.max_discharge, spec.capacity - spec.initial_energy], slots) / base
        self._solved = piqp.PIQP_SOLVED
        self._solver = piqp.SparseSolver()
        self._solver.setup(
            self._hessian,
            np.zeros(3 * slots),
            sparse.csc_matrix(dynamics),
            np.zeros(slots),
            sparse.csc_matrix(sharing),
            None,
            np.ones(slots),
            lowest,
            highest,
        )
        self._discharge = self._stored = np.zeros(slots)

    def best_power(self, target: Array, rho: float) -> Array:
        storage, settings = self._storage, self._solver.settings
        wanted, wear = target / storage.size, storage.spec.wear_cost / (rho * storage.size)
        linear = np.concatenate((wanted, wear - wanted, np.zeros(self.slots)))
        weight = 1 / max(1.0, np.abs(linear).max())
        self._solver.update(P=self._hessian * weight, c=linear * weight)
        for tolerance in (1e-12, 1e-10, 1e-8):
            settings.eps_abs = settings.eps_rel = tolerance
            settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
            if self._solver.solve() == self._solved:
                charge, self._discharge, self._stored = storage.size * self._solver.result.x.reshape(3, self.slots)
                return self._discharge - charge
        raise RunError(f"the storage step could not be solved accurately ({self._solver.result.info.status.name})")

    def cost(self, power: Array) -> float:
        return self._storage.spec.wear_cost * float(self._discharge.sum())

    def details(self, power: Array) -> dict[str, Array]:
        return {"energy": self._storage.spec.initial_energy + self._stored}
