"""What goes wrong with the simulated plant's devices and sensors, and a seeded source of such mishaps."""

from collections.abc import Iterator, Sequence
from random import Random
from typing import Any, NamedTuple

from ...casefile.party import COORDINATOR

OUTAGES = ("outage", "silent_outage")
"""A device gives and takes no power. In a silent outage it goes on reporting that it is available."""
SENSOR_FAULTS = ("late", "missing", "garbled", "noisy")

_NOISE = 0.02


class Mishap(NamedTuple):
    """Something that is wrong with a party from `start` until `end`, in seconds since the plant started."""

    start: float
    end: float
    what: str
    party: str


def random_mishaps(seed: int, names: Sequence[str], mean_gap: float, mean_length: float) -> Iterator[Mishap]:
    """Yield mishaps without end, in the order of their starts. The coordinator has a sensor, but no device."""
    chance = Random(f"mishaps {seed}")
    start = 0.0
    while True:
        start += chance.expovariate(1 / mean_gap)
        party = chance.choice([COORDINATOR, *names])
        what = chance.choice(SENSOR_FAULTS if party == COORDINATOR else OUTAGES + SENSOR_FAULTS)
        yield Mishap(start, start + chance.uniform(0.2, 1.8) * mean_length, what, party)


def with_noise(readings: dict[str, Any], chance: Random) -> dict[str, Any]:
    """Return the readings with a small relative error in each number."""
    return {
        key: value * chance.gauss(1, _NOISE) if isinstance(value, float) else value for key, value in readings.items()
    }


def garbled(readings: dict[str, Any], chance: Random) -> dict[str, Any]:
    """Return the readings with one number as a home automation system may send it: absent, as text, or in watts."""
    key = chance.choice([key for key, value in readings.items() if isinstance(value, float)])
    value = readings[key]
    return readings | {key: chance.choice([None, "unavailable", "unknown", f"{value:.4f}", 1000 * value])}
