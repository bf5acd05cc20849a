"""The parties of `operate` in one thread, on a clock that the test moves."""

from contextlib import nullcontext
from datetime import UTC, datetime

from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.live_controller import LiveController
from microdispatch.casefile.grid import GridFile
from microdispatch.coordinator.live import LiveCoordinator
from microdispatch.live.mailbox import Measurement, SeriesPush
from microdispatch.live.state_store import open_live_store
from microdispatch.protocol.masked.keyring import make_keyrings

START = datetime(2026, 6, 1, tzinfo=UTC).timestamp()


class HandClock:
    speed, is_simulated, seconds = 1.0, False, 0.0

    def now(self):
        return START + self.seconds


class LiveSite:
    def __init__(self, case, folder):
        self.case, self.folder, self.clock = case, folder, HandClock()
        self.mailboxes, self.cut, self.controllers, self._starts = {}, set(), {}, 0
        self.start("coordinator", *case.names)
        self.run_for(2)

    def _open_face(self, *arguments):
        self.mailboxes[arguments[-1].view.name] = arguments[-1]
        return nullcontext()

    def start(self, *names):
        now = self.clock.seconds
        for name in names:
            self._starts += 1
            if name == "coordinator":
                file = GridFile(self.case.grid_file.read(), self.case.grid_file.path)
                state_store = open_live_store(self.folder, name, simulated=self.clock.is_simulated)
                arguments = state_store, self.clock, self._open_face, now, self._starts << 24, lambda news: None
                self.coordinator = LiveCoordinator(file, *arguments)
            else:
                files = [AgentFile(self.case.agent_files[self.case.names.index(name)])]
                options = {"open_face": self._open_face, "keyring_of": make_keyrings(self.case.names, 0).get}
                controller = LiveController(files, now, folder=self.folder, clock=self.clock, **options)
                self.controllers[f"{name} {self._starts}".encode()] = controller

    def stop(self, *names):
        if "coordinator" in names:
            self.coordinator.close()
            self.coordinator = None
        for address in [address for address, each in self.controllers.items() if each.names[0] in names]:
            self.controllers.pop(address).close()

    def run_for(self, seconds, step=0.25):
        for _ in range(round(seconds / step)):
            self._tick()
            self.clock.seconds += step

    def run_until(self, hour):
        """In strides, but gently over the last seconds."""
        while (left := 3600 * hour - self.clock.seconds) > 0:
            self.clock.seconds += min(left, 600 - self.clock.seconds % 600) - 1
            self.run_for(1)
        self.run_for(2)

    def _tick(self):
        now, coordinator = self.clock.seconds, self.coordinator
        for address, controller in self.controllers.items():
            self._to_coordinator(address, controller.tick(now))
        if coordinator:
            self._deliver()
            coordinator.tick(now)
            self._deliver()

    def _deliver(self):
        while self.coordinator.outbox:
            address, data = self.coordinator.outbox.pop(0)
            if (controller := self.controllers.get(address)) and controller.names[0] not in self.cut:
                self._to_coordinator(address, controller.receive(data, self.clock.seconds))

    def _to_coordinator(self, address, data):
        if data and self.coordinator and self.controllers[address].names[0] not in self.cut:
            self.coordinator.receive(address, data, self.clock.seconds)

    def _ask(self, name, request):
        answer = self.mailboxes[name].submit(request)
        self.run_for(0.5)
        return answer.result(0)

    def measure(self, name, values, age=None):
        return self._ask(name, Measurement(values, None if age is None else self.clock.now() - age))

    def push(self, name, key, by_hour):
        return self._ask(name, SeriesPush(key, [START + 3600 * hour for hour in by_hour], list(by_hour.values())))

    def setpoint(self, name):
        power, until, status = self.mailboxes[name].view.setpoint(self.clock.now())
        assert until > self.clock.now()
        return power, status

    def view(self, name):
        return self.mailboxes[name].view
