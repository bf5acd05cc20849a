"""A site's own controller, which knows microdispatch only by its HTTP routes."""

import json
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from http.client import HTTPException
from urllib.request import ProxyHandler, Request, build_opener

from dispatching import battery, tie, write_case

START = datetime(2026, 6, 1, tzinfo=UTC)
LOAD = 2.0
_open = build_opener(ProxyHandler({})).open


def call(url, body=None):
    """None while the party is down."""
    data = None if body is None else json.dumps(body).encode()
    try:
        with _open(Request(url, data, method="GET" if body is None else "PUT"), timeout=20) as answer:
            return json.load(answer)
    except (OSError, HTTPException):
        return None


def write_battery_case(folder):
    """A steady load, a battery, and a grid connection that is cheap until 08:00."""
    limits = {"min_energy": 1, "max_energy": 9, "max_charge": 3, "max_discharge": 1.5}
    agents = {
        "battery": battery(initial_energy=1, charge_efficiency=0.95, discharge_efficiency=0.95, **limits),
        "tie": tie({"daily": {"00:00": 0.1, "08:00": 0.3}}),
    }
    grid = {"slot_minutes": 120, "start": START.isoformat(), "operation": {"replan_seconds": 1800}}
    return write_case(folder, agents, [LOAD] * 12, **grid)


def hours_of(text):
    return (datetime.fromisoformat(text) - START).total_seconds() / 3600


@dataclass
class Battery:
    """It follows its setpoint blindly, and idles once that has expired. The grid connection takes whatever is left."""

    efficiency: float
    energy: float = 1.0
    hour: float = 0.0
    power: float = 0.0
    valid_until: float = 0.0
    spans: list = field(default_factory=list)
    setpoints: list = field(default_factory=list)
    energies: list = field(default_factory=list)

    def run(self, url, hours):
        """Poll an LC over HTTP."""
        deadline = time.monotonic() + 200
        while self.hour < hours:
            assert time.monotonic() < deadline
            if (setpoint := call(f"{url}/setpoint")) is None:
                time.sleep(0.02)
                continue
            self.take(setpoint, hours)
            call(f"{url}/measurement", {"energy": self.energy})

    def take(self, setpoint, last_hour):
        """Run until the time of an answer to GET /setpoint, and go by that answer from then on."""
        now = min(hours_of(setpoint["time"]), last_hour)
        self.setpoints.append(setpoint)
        self._follow(self.power, min(now, self.valid_until))
        # Between two polls, it takes the next setpoint as soon as the last runs out.
        self._follow(setpoint["power"] if now - self.valid_until < 0.5 else 0.0, now)
        self.power = setpoint["power"]
        self.valid_until = hours_of(setpoint["valid_until"])

    def assert_every_setpoint_was_safe(self):
        for setpoint in self.setpoints:
            assert hours_of(setpoint["valid_until"]) > hours_of(setpoint["time"])
            assert -3 - 1e-6 <= setpoint["power"] <= 1.5 + 1e-6
        assert min(self.energies) >= 0 and max(self.energies) <= 10

    def _follow(self, power, until):
        if until > self.hour:
            self.energy -= (until - self.hour) * (power / self.efficiency if power > 0 else power * self.efficiency)
            self.spans.append((self.hour, until, power))
            self.energies.append(self.energy)
            self.hour = until
