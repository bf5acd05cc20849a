"""Factories for the parties of `operate` on real processes, each with its HTTP endpoint."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..agents.agent_file import AgentFile
from ..agents.rolling_controller import LiveController
from ..casefile.errors import CaseError
from ..casefile.files import write_atomically
from ..casefile.grid import GridFile
from ..casefile.party import COORDINATOR, PartyFile
from ..casefile.results.result import Notice, Observer
from ..coordinator.live import LiveCoordinator
from ..live.connectors.http.server import serving
from ..live.mailbox import Mailbox
from ..protocol.messages import Welcome
from .job import EndpointError, LiveService


@contextmanager
def _endpoint(service: LiveService, observer: Observer, file: AgentFile | GridFile, mailbox: Mailbox) -> Iterator[None]:
    """Serve a party's mailbox over HTTP.

    The URL is written to NAME.url in the state folder. Programs find it there, and a restart takes the same port.
    """
    keys = file.operation if isinstance(file, GridFile) else file.spec
    error_prefix = f"{file.path}: operation." if isinstance(file, GridFile) else f"{file.path}: "
    token = Path(service.token_file) if service.token_file else None
    if keys.token_file and not (service.http and token):
        token = file.path.parent / keys.token_file
    if service.http:
        error_prefix = "--"
    url_file = Path(service.folder) / f"{mailbox.view.name}.url"
    last_port = ""
    with suppress(OSError):
        if url_file.is_file():
            last_port = url_file.read_text(errors="replace").strip().rpartition(":")[2]
    port = int(last_port) if last_port.isdecimal() and len(last_port) <= 5 else 0
    http = service.http or keys.http
    with ExitStack() as stack:
        try:
            url = stack.enter_context(serving(mailbox, http, token, place=error_prefix, preferred_port=port))
        except CaseError as error:
            error_class = CaseError if isinstance(file, GridFile) else EndpointError
            raise error_class(str(error).replace("--token_file", "--token-file", 1)) from None
        try:
            write_atomically(url_file, url + "\n")
        except CaseError as error:
            observer(Notice(f"warning: {error}"))
        observer(Notice(f"{mailbox.view.name}: {url}"))
        yield


class _LoggingController(LiveController):
    """A live controller that tells `observer` of each problem of its LCs, such as a bad file, when it first shows."""

    def __init__(self, *arguments: Any, observer: Observer, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._log = observer
        self._logged_problems: dict[str, set[str]] = {}
        self._logged_warnings: set[str] = set()

    def _load(self, file: AgentFile, welcome: Welcome) -> None:
        """Join, and warn once if the coordinator's window does not suit the device."""
        super()._load(file, welcome)
        for warning in file.window_warnings(welcome.horizon):
            text = f"warning: {file.name}: {warning}"
            if text not in self._logged_warnings:
                self._logged_warnings.add(text)
                self._log(Notice(text))

    def tick(self, now: float) -> bytes | None:
        hello = super().tick(now)
        for name, executor in self.executors.items():
            # A problem whose figures change is still the same problem.
            problems = {re.sub(r"[-\d.]+", "", text): text for text in executor.mailbox.view.problems}
            for key in sorted(problems.keys() - self._logged_problems.get(name, set())):
                self._log(Notice(f"warning: {name}: {problems[key]}"))
            self._logged_problems[name] = set(problems)
        return hello


def live_controller(service: LiveService, observer: Observer) -> Callable[..., LiveController]:
    """Return what makes the controllers of live operation."""
    open_endpoint = partial(_endpoint, service, observer)
    options = {"open_store": service.open_store, "clock": service.clock, "open_endpoint": open_endpoint}
    return partial(_LoggingController, observer=observer, **options)


def live_coordinator(
    file: PartyFile, service: LiveService, now: float, nonce: int, observer: Observer
) -> LiveCoordinator:
    """Return the coordinator of live operation, which resumes from its stored state."""
    grid = GridFile(file.read(), file.path)
    open_endpoint = partial(_endpoint, service, observer, grid)
    return LiveCoordinator(grid, service.open_store(COORDINATOR), service.clock, open_endpoint, now, nonce, observer)
