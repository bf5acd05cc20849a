"""Shorthands for tests that drive the simulator's live operation by hand."""

from datetime import UTC, datetime
from functools import partial

from microdispatch.live.clock import VirtualClock
from microdispatch.live.mailbox import Measurement, SeriesPush
from microdispatch.live.state_store import open_live_store
from microdispatch.runtime.simulation import LiveSimulation

START = datetime(2026, 6, 1, tzinfo=UTC).timestamp()
HandClock = partial(VirtualClock, start=START)


class SkewedClock(VirtualClock):
    base: VirtualClock | None = None

    def now(self):
        return self.base.now() + self.offset


class LiveSite(LiveSimulation):
    """A site whose state is in `folder`, or in memory. The LCs that are named in `cut` neither send nor receive.

    `skews` has the seconds by which the clocks of some LCs are ahead.
    """

    def __init__(self, case, folder=None, skews=None):
        self.cut = set()
        self.skews = skews or {}
        super().__init__(case, HandClock(), open_store=folder and partial(open_live_store, folder, simulated=False))
        self.run_for(2)

    def _start_all(self):
        make = self._make_controller

        def with_own_clock(files, *arguments, **options):
            if skew := self.skews.get(files[0].name):
                options["clock"] = SkewedClock(base=self.clock, offset=skew)
            return make(files, *arguments, **options)

        self._make_controller = with_own_clock
        super()._start_all()

    def _idle_until(self):
        # The simulator reads each LC's timers by its own clock.
        return min(super()._idle_until(), self.now + 30) if self.skews else super()._idle_until()

    def _deliver_to_agent(self, address, data):
        if self.cut.isdisjoint(self._by_address[address].names):
            super()._deliver_to_agent(address, data)

    def _deliver_to_coordinator(self, address, data):
        if self.cut.isdisjoint(self._by_address[address].names):
            super()._deliver_to_coordinator(address, data)

    def start(self, *names):
        for name in names:
            super().start(name)

    def stop(self, *names):
        for name in names:
            super().stop(name)

    def run_for(self, seconds):
        super().run_until(self.now + seconds)

    def run_until(self, hour):
        """Run to that hour, and for two seconds more, in which its plan is made."""
        super().run_until(max(3600 * hour, self.now) + 2)

    def ask(self, name, request):
        answer = self.mailboxes[name].submit(request)
        self.run_for(0.5)
        return answer.result(0)

    def measure(self, name, values, age=None):
        return self.ask(name, Measurement(values, None if age is None else self.clock.now() - age))

    def push(self, name, key, by_hour):
        return self.ask(name, SeriesPush(key, [START + 3600 * hour for hour in by_hour], list(by_hour.values())))

    def setpoint(self, name):
        now = self.mailboxes[name].clock.now()
        power, until, status = self.mailboxes[name].view.setpoint(now)
        assert until > now
        return power, status

    def view(self, name):
        return self.mailboxes[name].view
