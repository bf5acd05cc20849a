"""Small sites, and a loop that operates one against the simulated plant."""

from datetime import UTC, datetime
from functools import cache

from dispatching import battery, solar, tie, write_case
from microdispatch.live.clock import VirtualClock
from microdispatch.live.connectors.http import documents
from microdispatch.live.state_store import MemoryStateStore
from microdispatch.runtime.case import open_case
from microdispatch.runtime.options import plan_faults
from microdispatch.runtime.plant.bus import Plant
from microdispatch.runtime.plant.links import MailboxLink
from microdispatch.runtime.simulation import LiveSimulation

START = datetime(2026, 6, 1, tzinfo=UTC)
# After each round of measurements the parties have this long, before the plant reads its setpoints.
ANSWER_SECONDS = 12.0
LOSSES = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}


def sun(peak):
    shares = {"00:00": 0, "07:00": 0.3, "09:00": 0.7, "11:00": 1, "15:00": 0.6, "18:00": 0}
    return solar({"daily": {time: peak * share for time, share in shares.items()}}) | {"max_power": 1.25 * peak}


def home(energy=5.0):
    """The LCs' files and the fixed load of a home with solar and a balancing battery."""
    storage = battery(initial_energy=energy, min_energy=1, max_charge=5, max_discharge=5, balancing=True, **LOSSES)
    mains = tie({"daily": {"00:00": 0.2, "06:00": 0.3}}, max_import=15, max_export=2, sell_price=0.05)
    load = {"daily": {"00:00": 0.4, "06:00": 0.8, "17:00": 1.5, "22:00": 0.5}}
    return {"battery": storage | {"final_value": 0.15}, "pv": sun(4.0), "mains": mains}, load


def island(energy=70.0):
    """The same of an island with a diesel that can stop. Its battery has the default end target."""
    limits = {"capacity": 200, "min_energy": 20, "max_charge": 60, "max_discharge": 80}
    storage = battery(initial_energy=energy, balancing=True, **limits, **LOSSES)
    diesel = {"kind": "generator", "min_power": 15, "max_power": 90, "cost": {"linear": 0.3, "constant": 4}}
    return {"battery": storage, "pv": sun(50.0), "diesel": diesel | {"can_stop": True, "start_cost": 1}}, 40


def write_site(folder, agents, load, slots, slot_minutes, **grid):
    keys = {"fixed_load": load, "slot_minutes": slot_minutes, "start": START.isoformat()}
    return open_case(write_case(folder, agents, [0] * slots, **keys | grid))


class CountingStore(MemoryStateStore):
    writes = 0

    def write(self, *arguments, **options):
        self.writes += 1
        super().write(*arguments, **options)

    @property
    def size(self):
        return 4096 * self._database.execute("PRAGMA page_count").fetchone()[0]

    def slot_keys(self):
        return {key for key, _ in self.entries(range(-(2**62), 2**62), dict)}


class OperatedPlant:
    """A site's parties on the simulator, and its plant."""

    def __init__(self, case, seed, hour=0, mishaps=(), faults=None, **options):
        start = START.timestamp() + 3600 * hour
        self.store_of = cache(CountingStore)
        self.clock = VirtualClock(start=start)
        plan = plan_faults(case.names, faults)
        self.site = LiveSimulation(case, self.clock, plan, open_store=self.store_of, **options)
        self.plant = Plant(case, start, seed, mishaps)
        self.link = MailboxLink(self.site.mailboxes)
        self.on_step = lambda hours: None

    def periods(self, seconds):
        """Run for ever. Yield in each period, once the plant has acted on the answers to its measurements."""
        while True:
            self._run(1.0)
            self.plant.send_measurements(self.link)
            self._run(ANSWER_SECONDS)
            rest = seconds - ANSWER_SECONDS - 1
            self.plant.read_setpoints(self.link)
            self.energies = {name: getattr(each, "energy", None) for name, each in self.plant.equipment.items()}
            self.plant.advance(rest)
            self.on_step(rest / 3600)
            yield
            self.site.run_until(self.plant.seconds)

    def _run(self, seconds):
        self.plant.read_setpoints(self.link)
        self.plant.advance(seconds)
        self.on_step(seconds / 3600)
        self.site.run_until(self.plant.seconds)

    def health(self, name):
        return documents.health(self.site.mailboxes[name].view, self.clock.now(), detailed=True)
