"""A site's own controller, which knows microdispatch only by its HTTP routes."""

import json
import time
from dataclasses import dataclass, field
from datetime import datetime
from http.client import HTTPException
from urllib.request import ProxyHandler, Request, build_opener

_open = build_opener(ProxyHandler({})).open


def call(url, body=None):
    """None while the party is down."""
    data = None if body is None else json.dumps(body).encode()
    try:
        with _open(Request(url, data, method="GET" if body is None else "PUT"), timeout=20) as answer:
            return json.load(answer)
    except (OSError, HTTPException):
        return None


def hours_of(text, start):
    return (datetime.fromisoformat(text) - start).total_seconds() / 3600


@dataclass
class Battery:
    """It follows its setpoint blindly, and idles once that has expired. The tie takes whatever is left."""

    url: str
    start: datetime
    efficiency: float
    energy: float
    hour: float = 0.0
    spans: list = field(default_factory=list)
    setpoints: list = field(default_factory=list)
    energies: list = field(default_factory=list)

    def run(self, hours, on_hour=lambda hour: None):
        power, until, deadline = 0.0, 0.0, time.monotonic() + 200
        while self.hour < hours:
            assert time.monotonic() < deadline
            if (setpoint := call(f"{self.url}/setpoint")) is None:
                time.sleep(0.02)
                continue
            now = min(hours_of(setpoint["time"], self.start), hours)
            self.setpoints.append(setpoint)
            self._follow(power, min(now, until))
            # Between two polls, it takes the next setpoint as soon as the last runs out.
            self._follow(setpoint["power"] if now - until < 0.5 else 0.0, now)
            power, until = setpoint["power"], hours_of(setpoint["valid_until"], self.start)
            call(f"{self.url}/measurement", {"energy": self.energy})
            on_hour(now)

    def _follow(self, power, until):
        if until > self.hour:
            self.energy -= (until - self.hour) * (power / self.efficiency if power > 0 else power * self.efficiency)
            self.spans.append((self.hour, until, power))
            self.energies.append(self.energy)
            self.hour = until
