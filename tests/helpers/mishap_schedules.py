"""Seeded schedules of everything that can go wrong at a live site, and the rules that operation must keep under them.

Run this file with some seeds to see what each schedule holds, and which rule it breaks.
"""

import math
import random
import sys
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w
from microdispatch.live.mailbox import Override, SeriesDrop, SeriesPush
from microdispatch.runtime.plant.mishaps import OUTAGES, SENSOR_FAULTS, Mishap
from plant_sites import OperatedPlant, home, island, write_site

COORDINATOR = "coordinator"
PERIOD, SLOT = 60, 900
# Load may be shed for this many periods after news: one until it is measured, and one until the plan is followed.
REACTION = 2
# A device that fails in silence must be found out within this many periods.
DETECTION = 5
# All must be well this many seconds after the last mishap.
RECOVERY = 4 * SLOT
WRITES_PER_PERIOD, MAX_WARNINGS = 8, 20
OWNERS_ACTS = ("override", "push", "good_edit", "bad_edit")
COMPUTERS_FAULTS = ("clock_step", "full_disk")
SILENCES = ("kill", "cut")
CLOCK_STEPS = (-600, -7200, -3 * 86_400, 40, 600, 7200, 800 * 86_400)
BAD_EDITS = ('kind = "storage"\ncapacity = \n', 'kind = "nothing"\n', "")


def random_schedule(chance, names, periods, count, period):
    """Mishaps that begin within so many periods. No party has two of a sort at once."""
    mishaps = []
    for _ in range(count):
        what = chance.choice(2 * OUTAGES + SENSOR_FAULTS + OWNERS_ACTS + COMPUTERS_FAULTS + SILENCES)
        is_general = what in (*SENSOR_FAULTS, *COMPUTERS_FAULTS, "kill")
        party = chance.choice([COORDINATOR, *names] if is_general else names)
        start = period * chance.randint(2, periods)
        new = Mishap(start, start + period * chance.choice([1, 3, 3, 8, 8, 8, 16, 35]), what, party)
        if not any(_clash(new, old) for old in mishaps):
            mishaps.append(new)
    return sorted(mishaps)


def _clash(new, old):
    is_same_sort = new.what.rpartition("_")[2] == old.what.rpartition("_")[2]
    return is_same_sort and new.party == old.party and new.start <= old.end and old.start <= new.end


def network_faults(chance, mishaps):
    link = {"loss": chance.choice([0.02, 0.1]), "duplicate": 0.05, "delay_ms": chance.choice([0, 2])}
    kills = [each for each in mishaps if each.what == "kill"]
    cuts = [each for each in mishaps if each.what == "cut"]
    return {
        "seed": chance.randrange(10**6),
        "link": [link] if chance.random() < 0.25 else [],
        "kill": [{"process": party, "at": start + 0.5, "restart_after": end - start} for start, end, _, party in kills],
        "outage": [{"agent": party, "at": start, "duration": end - start} for start, end, _, party in cuts],
    }


class MishapTrial:
    """One site under one schedule. `run` raises AssertionError at the first rule that is broken."""

    def __init__(self, seed, folder, periods=8, count=None, period=PERIOD):
        self.chance = chance = random.Random(seed)
        is_home = chance.random() < 0.6
        self.agents, load = home(chance.uniform(1, 10)) if is_home else island(chance.uniform(25, 190))
        grid = {"lost_load_price": 10} if chance.random() < 0.5 else {}
        # A short on/off search keeps a schedule cheap. No rule depends on how good its answer is.
        grid["admm"] = {"masked": chance.random() < 0.2, "effort": 0.02}
        self.mishaps = random_schedule(chance, list(self.agents), periods, count or chance.randint(2, 6), period)
        faults = network_faults(chance, self.mishaps)
        hour = chance.choice([2, 5.75, 12, 12, 17.75])
        self.description = f"{'home' if is_home else 'island'} at {hour} h, {grid}, {faults['link']}"
        self.folder, self.period = folder, period
        self.heard_at = defaultdict(float)
        case = write_site(folder, self.agents, load, 4, SLOT / 60, **grid)
        self.operated = OperatedPlant(case, seed, hour, self.mishaps, faults, tap=self._note_message)
        self.site, self.plant = self.operated.site, self.operated.plant
        self.stores = [self.operated.store_of(name) for name in [COORDINATOR, *self.agents]]
        self.since = {}
        self.stored = defaultdict(set)
        self.recent = []

    def _note_message(self, now, names, is_at_coordinator, data):
        self.heard_at[COORDINATOR if is_at_coordinator else names[0]] = now

    def run(self, on_period=lambda: None):
        last_end = max(mishap.end for mishap in self.mishaps)
        try:
            for _ in self.operated.periods(self.period):
                now = self.site.now
                self.recent = [each for each in self.mishaps if each.start <= now < each.end + RECOVERY]
                self.check_setpoints()
                self.check_shedding()
                self.check_health()
                self.check_bounds()
                on_period()
                if now > last_end + self.period:
                    unwell = {name: self.operated.health(name) for name in self.site.mailboxes}
                    unwell = {name: health for name, health in unwell.items() if health["status"] != "ok"}
                    if not unwell:
                        break
                    assert now < last_end + RECOVERY, f"health: no recovery: {unwell}"
                self.act(self.plant.seconds)
            self.check_history()
        finally:
            self.site.close()

    def lasted(self, party, *whats):
        """For how long one of these mishaps has been under way at a party, or 0."""
        now = self.site.now
        current = [each for each in self.recent if each.party == party and each.what in whats and now < each.end]
        return max((now - each.start for each in current), default=0)

    def was_lately(self, whats, seconds, party=None):
        now = self.site.now
        return any(m.what in whats and party in (None, m.party) and now < m.end + seconds for m in self.recent)

    def held_for(self, condition, holds):
        """For how long a condition has held at every check, or 0."""
        if not holds:
            self.since.pop(condition, None)
            return 0
        return self.site.now - self.since.setdefault(condition, self.site.now)

    def act(self, time):
        """Begin and end the mishaps that are neither the plant's nor the network's."""
        for start, end, what, party in self.mishaps:
            if start == time or end == time:
                self.site.run_until(time)
                if action := getattr(self, f"do_{what}", None):
                    action(party, start == time, end - start)

    def submit(self, party, request):
        if party in self.site.mailboxes:
            self.site.mailboxes[party].submit(request)

    def do_override(self, party, begins, seconds):
        size = self.agents["battery"]["max_discharge"]
        # Half are lifted by hand, and the rest run out. Some ask for more than the device can do.
        if begins:
            self.submit(party, Override(size * self.chance.uniform(-1.2, 1.2), self.operated.clock.now() + seconds))
        elif self.chance.random() < 0.5:
            self.submit(party, Override(None, None))

    def do_push(self, party, begins, seconds):
        size = self.agents["battery"]["max_discharge"]
        keys = {"mains": ("buy_price", -0.1, 1), "pv": ("forecast", 0, size), "diesel": ("cost.linear", 0.1, 1)}
        key, low, high = keys.get(party, ("wear_cost", 0, 0.1))
        times = [self.operated.clock.now() + SLOT * slot for slot in range(4)]
        push = SeriesPush(key, times, [self.chance.uniform(low, high) for _ in times])
        self.submit(party, push if begins else SeriesDrop(key))

    def do_good_edit(self, party, begins, seconds):
        edits = {"battery": {"wear_cost": 0.04}, "mains": {"buy_price": 0.6}, "diesel": {"start_cost": 3}}
        table = self.agents[party] | (edits.get(party, {"max_data_age": 600}) if begins else {})
        (self.folder / f"{party}.toml").write_text(tomli_w.dumps(table))

    def do_bad_edit(self, party, begins, seconds):
        text = self.chance.choice(BAD_EDITS) if begins else tomli_w.dumps(self.agents[party])
        (self.folder / f"{party}.toml").write_text(text)

    def do_clock_step(self, party, begins, seconds):
        """Step the clock, and in half of the cases set it right again."""
        if begins:
            self.check_history()
            self.operated.clock.offset += self.chance.choice(CLOCK_STEPS)
        elif self.chance.random() < 0.5:
            self.operated.clock.offset = 0.0

    def do_full_disk(self, party, begins, seconds):
        self.operated.store_of(party).is_full = begins

    def check_setpoints(self):
        """Every LC that has not been killed serves a setpoint that its device can follow."""
        assert COORDINATOR in self.site.mailboxes or self.lasted(COORDINATOR, "kill"), "setpoint: no coordinator"
        for name, keys in self.agents.items():
            answer = self.operated.link.setpoint(name)
            if answer is None:
                assert self.lasted(name, "kill"), f"setpoint: {name} has none"
                continue
            power, said = answer["power"], f"setpoint: {name} cannot follow {answer}"
            assert datetime.fromisoformat(answer["valid_until"]) > datetime.fromisoformat(answer["time"]), said
            low = -keys.get("max_charge", keys.get("max_export", 0))
            high = keys.get("max_discharge", keys.get("max_import", keys.get("max_power")))
            slack = 1e-4 * high
            if answer.get("on"):
                low = keys["min_power"]
            elif "on" in answer or (keys.get("can_stop") and power < slack):
                high = 0
            elif keys.get("can_stop"):
                low = keys["min_power"]
            assert math.isfinite(power) and low - slack <= power <= high + slack, said
            is_informed = not self.was_lately((*SENSOR_FAULTS, "kill"), self.period, name)
            if is_informed and self.lasted(name, "outage"):
                assert abs(power) <= slack and not answer.get("on"), f"{said}, since it is out"
            if is_informed and name == "battery":
                self.check_energy(power, keys, said)

    def check_energy(self, power, keys, said):
        """The battery can keep its setpoint up to the end of the slot, give or take a fiftieth of its capacity."""
        hours = (SLOT - self.operated.clock.now() % SLOT) / 3600
        energy, slack = self.operated.energies["battery"], keys["capacity"] / 50
        energy -= hours * (power / keys["discharge_efficiency"] if power > 0 else power * keys["charge_efficiency"])
        assert power <= 0 or energy >= keys["min_energy"] - slack, f"{said}, which leaves it {energy:.2f}"
        assert power >= 0 or energy <= keys["capacity"] + slack, f"{said}, which leaves it {energy:.2f}"

    def check_shedding(self):
        """No load stays shed that the battery could serve, so long as the parties can talk and are told the facts."""
        battery = self.plant.equipment["battery"]
        could_serve = (
            self.plant.unserved > 0.02 * self.plant.load
            and not battery.is_out
            and battery.energy > battery.min_energy + battery.spec.capacity / 50
            and battery.power < 0.98 * battery.max_discharge
        )
        is_excused = (
            self.was_lately(SILENCES, self.period)
            or self.was_lately(("late", "missing"), self.period)
            or self.was_lately(("override",), 0, "battery")
            or 0
            < max(self.lasted(name, "silent_outage") for name in self.agents if name != "mains")
            < DETECTION * self.period
        )
        orders = {name: each.order[:4] for name, each in self.plant.equipment.items()}
        assert self.held_for("shed", could_serve and not is_excused) < REACTION * self.period, (
            f"shed: {self.plant.unserved:.2f} of {self.plant.load:.2f} with {battery.energy:.1f} stored; {orders}"
        )

    def check_health(self):
        """A party is not `ok` while it gets no plans, cannot store or is not obeyed. With no mishap, it is `ok`."""
        for name in self.site.mailboxes:
            health = self.operated.health(name)
            is_ok, said = health["status"] == "ok", f"health: {name} says {health}"
            if is_ok:
                assert self.site.now - self.heard_at[name] <= 2 * SLOT + self.period, f"{said}, with no plan"
                assert self.lasted(name, "full_disk") < 2 * self.period, f"{said}, with a full disk"
            assert self.held_for(("unwell", name), not is_ok and not self.recent) < self.period, f"{said}, for no cause"
            if self.lasted(name, "bad_edit") > self.period and not self.was_lately(("kill",), self.period, name):
                assert f"{name}.toml" in str(health), f"{said}, and nothing of its bad file"
            if name == "diesel":
                is_ignored = self.lasted(name, "silent_outage") and self.plant.equipment[name].order.power > 10
                is_seen = not self.was_lately((*SENSOR_FAULTS, "kill", "clock_step"), self.period)
                assert self.held_for("ignored", is_ok and is_ignored and is_seen) <= DETECTION * self.period, (
                    f"{said}, unheeded"
                )

    def check_bounds(self):
        """Writes keep pace with the plant's measurements, and nothing piles up."""
        for name, mailbox in self.site.mailboxes.items():
            store = self.operated.store_of(name)
            assert store.writes <= WRITES_PER_PERIOD * (2 + self.period / SLOT), (
                f"bounds: {name}: {store.writes} writes"
            )
            store.writes = 0
            assert len(mailbox.waiting) <= 2, f"bounds: {name} leaves its requests waiting"
            assert len(mailbox.view.warnings) <= MAX_WARNINGS, f"bounds: {name}: {mailbox.view.warnings}"

    def check_history(self):
        """No slot is lost, and none is invented: a clock step or a restart adds two windows of slots at most."""
        jumps = sum(each.what in ("clock_step", "kill") for each in self.mishaps)
        for name in [COORDINATOR, *self.agents]:
            keys = self.operated.store_of(name).slot_keys()
            assert self.stored[name] <= keys, f"bounds: {name} has lost {len(self.stored[name] - keys)} slots"
            assert len(keys) <= self.site.now / SLOT + 2 + 8 * jumps, f"bounds: {name} has {len(keys)} slots"
            self.stored[name] = keys


def failure_of(seed):
    """The rule that a seed's schedule breaks, with the time and the schedule, or None."""
    with TemporaryDirectory() as folder:
        trial = MishapTrial(seed, Path(folder))
        try:
            trial.run()
        except Exception as error:
            cause = str(error) if isinstance(error, AssertionError) else f"crash: {error!r}"
            mishaps = ", ".join(f"{what} {party} {start}-{end}" for start, end, what, party in trial.mishaps)
            clock = f"at {trial.site.now:.0f} s, clock {trial.operated.clock.offset:+.0f}"
            return f"{cause} [seed {seed}, {clock}; {trial.description}; {mishaps}]"
    return None


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(failure_of(int(argument)) or f"seed {argument} passes", flush=True)
