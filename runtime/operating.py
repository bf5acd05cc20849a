"""Factories for the parties of `operate` on real processes, each with its HTTP endpoint."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from ..agents import live_executor as live_executor  # The supervisor loads it here, once for all its children.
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
from .job import LiveService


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
    last_port = url_file.read_text(errors="replace").strip().rpartition(":")[2] if url_file.is_file() else ""
    port = int(last_port) if last_port.isdecimal() and len(last_port) <= 5 else 0
    http = service.http or keys.http
    with ExitStack() as stack:
        try:
            url = stack.enter_context(serving(mailbox, http, token, place=error_prefix, preferred_port=port))
        except CaseError as error:
            raise CaseError(str(error).replace("--token_file", "--token-file", 1)) from None
        write_atomically(url_file, url + "\n")
        observer(Notice(f"{mailbox.view.name}: {url}"))
        yield


def live_controller(service: LiveService, observer: Observer) -> Callable[..., LiveController]:
    """Return what makes the controllers of live operation."""
    open_endpoint = partial(_endpoint, service, observer)
    return partial(LiveController, open_store=service.open_store, clock=service.clock, open_endpoint=open_endpoint)


def live_coordinator(
    file: PartyFile, service: LiveService, now: float, nonce: int, observer: Observer
) -> LiveCoordinator:
    """Return the coordinator of live operation, which resumes from its stored state."""
    grid = GridFile(file.read(), file.path)
    open_endpoint = partial(_endpoint, service, observer, grid)
    return LiveCoordinator(grid, service.open_store(COORDINATOR), service.clock, open_endpoint, now, nonce, observer)
