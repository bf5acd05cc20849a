"""The simulated plant's ways to the parties: their mailboxes in a `LiveSimulation`, or HTTP on real processes."""

import json
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.client import HTTPException
from math import ceil
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from ...casefile.errors import CaseError
from ...casefile.party import COORDINATOR
from ...casefile.results.result import Iteration, Notice, Observer
from ...live.clock import Clock
from ...live.connectors.http import documents
from ...live.connectors.http.access import read_token
from ...live.connectors.parsing import parse_measurement
from ...live.mailbox import Mailbox
from ..case import Case
from .bus import Plant
from .mishaps import random_mishaps

# On real processes the plant is polled at this interval, in real seconds.
_POLL_SECONDS = 0.2
_LONGEST_STEP, _MAX_STEPS_PER_POLL = 60.0, 20
_MEAN_MISHAP_GAP, _MEAN_MISHAP_LENGTH = 3 * 3600.0, 3600.0
_TIMEOUT_SECONDS = 5.0
_open = build_opener(ProxyHandler({})).open


def _measurement_body(readings: dict[str, Any], age: float, clock: Clock) -> dict[str, Any]:
    """Return the body of PUT /measurement. Only late readings carry their time."""
    time = {"time": datetime.fromtimestamp(clock.now() - age, UTC).isoformat()} if age else {}
    return readings | time


class MailboxLink:
    """A link through the mailboxes of a `LiveSimulation`, with the documents and the parser of the HTTP routes."""

    def __init__(self, mailboxes: Mapping[str, Mailbox]) -> None:
        self._mailboxes = mailboxes

    def setpoint(self, name: str) -> dict[str, Any] | None:
        """Return an LC's answer to GET /setpoint, or None if it is down."""
        mailbox = self._mailboxes.get(name)
        return documents.setpoint(mailbox.view, mailbox.clock.now()) if mailbox else None

    def measure(self, name: str, readings: dict[str, Any], age: float) -> None:
        """Leave a measurement in a party's mailbox, if it is running."""
        if mailbox := self._mailboxes.get(name):
            body = _measurement_body(readings, age, mailbox.clock)
            mailbox.submit(parse_measurement(body, mailbox.view, mailbox.clock.now())[0])


class HttpLink:
    """A link over HTTP to the parties in `urls`. `tokens` has the token of each party that needs one."""

    def __init__(self, urls: Mapping[str, str], clock: Clock, tokens: Mapping[str, str] | None = None) -> None:
        self._urls = urls
        self._clock = clock
        self._tokens = tokens or {}

    def call(self, name: str, route: str, body: dict[str, Any] | None = None) -> dict[str, Any] | None:
        """Return a party's answer to a GET, or to a PUT of `body`. It is None if the party is down or refuses."""
        if name not in self._urls:
            return None
        headers = {"Authorization": f"Bearer {self._tokens[name]}"} if name in self._tokens else {}
        data = None if body is None else json.dumps(body).encode()
        request = Request(self._urls[name] + route, data, headers, method="GET" if body is None else "PUT")
        with suppress(OSError, HTTPException), _open(request, timeout=_TIMEOUT_SECONDS) as answer:
            return json.load(answer)
        return None

    def setpoint(self, name: str) -> dict[str, Any] | None:
        """Return an LC's answer to GET /setpoint, or None if it is down."""
        return self.call(name, "/setpoint")

    def measure(self, name: str, readings: dict[str, Any], age: float) -> None:
        """Send a party a measurement, and wait for its answer."""
        self.call(name, "/measurement", _measurement_body(readings, age, self._clock))


@contextmanager
def running_plant(
    case: Case, clock: Clock, seed: int, token_file: Path | None, observer: Observer
) -> Iterator[Observer]:
    """Run a plant with random mishaps on a thread, for the length of a `with` block, and tell `observer` of each.

    This yields the observer to give to the launcher, from which the plant learns the parties' addresses. It does not
    read NAME.url, because an earlier run's address may by now be that of a real site's party.
    """
    mishaps = random_mishaps(seed, case.names, _MEAN_MISHAP_GAP, _MEAN_MISHAP_LENGTH)
    plant = Plant(case, clock.start, seed, mishaps)
    urls: dict[str, str] = {}
    link = HttpLink(urls, clock, _read_tokens(case, plant, token_file))
    stopped = threading.Event()

    def observe(news: Iteration | Notice) -> None:
        if isinstance(news, Notice) and (address := re.fullmatch(r"(.+): (http://\S+)", news.text)):
            urls[address[1]] = address[2]
        observer(news)

    def run() -> None:
        try:
            while not stopped.wait(_POLL_SECONDS):
                _poll(plant, link, clock.now() - clock.start, observer)
        except CaseError as error:
            observer(Notice(f"warning: the simulated plant has stopped: {error}"))

    threading.Thread(target=run, name="plant", daemon=True).start()
    try:
        yield observe
    finally:
        stopped.set()


def _poll(plant: Plant, link: HttpLink, until: float, observer: Observer) -> None:
    """Run the plant up to a time on the setpoints that it has, and then exchange measurements for new ones."""
    behind = until - plant.seconds
    if behind > 0:
        known = list(plant.mishaps)
        steps = min(ceil(behind / _LONGEST_STEP), _MAX_STEPS_PER_POLL)
        for _ in range(steps):
            plant.advance(behind / steps)
        for start, end, what, party in (mishap for mishap in plant.mishaps if mishap not in known):
            observer(Notice(f"simulated mishap at {party}: {what.replace('_', ' ')}, {(end - start) / 60:.0f} minutes"))
        plant.send_measurements(link)
    plant.read_setpoints(link)


def _read_tokens(case: Case, plant: Plant, default: Path | None) -> dict[str, str]:
    """Return the token of each party that has one, from the file that it names or else from `default`."""
    named = {name: (each.file.path, each.spec.token_file) for name, each in plant.equipment.items()}
    named[COORDINATOR] = case.grid_file.path, case.grid_file.read().get("operation", {}).get("token_file")
    files = {name: path.parent / own if own else default for name, (path, own) in named.items()}
    return {name: read_token(file, f"{name}: ").decode() for name, file in files.items() if file}
