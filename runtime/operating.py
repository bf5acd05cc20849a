"""Making the parties of `operate`, each with its HTTP face."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path

from ..agents.agent_file import AgentFile
from ..agents.live_controller import LiveController
from ..casefile.errors import CaseError
from ..casefile.files import write_atomically
from ..casefile.grid import GridFile
from ..casefile.party import COORDINATOR, PartyFile
from ..casefile.results.result import Notice, Observer
from ..coordinator.live import LiveCoordinator
from ..live.connectors.http.server import serving
from ..live.mailbox import Mailbox
from ..live.state_store import open_live_store
from .job import LiveService

_URL_SUFFIX = ".url"


@contextmanager
def _face(
    mailbox: Mailbox,
    file: Path,
    prefix: str,
    http: str | None,
    token_file: str | None,
    service: LiveService,
    observer: Observer,
) -> Iterator[None]:
    """Its address is left in the state folder, for programs to find, and for it to take again after a restart."""
    note = Path(service.folder) / (mailbox.view.name + _URL_SUFFIX)
    earlier = note.read_text(errors="replace").strip().rpartition(":")[2] if note.is_file() else ""
    place = f"{file}: {prefix}"
    if service.http:
        http, token_file, place = service.http, None if service.token_file else token_file, "--"
    token = file.parent / token_file if token_file else Path(service.token_file) if service.token_file else None
    port = int(earlier) if earlier.isdecimal() and len(earlier) <= 5 else 0
    with ExitStack() as stack:
        try:
            url = stack.enter_context(serving(mailbox, http, token, place=place, preferred_port=port))
        except CaseError as error:
            raise CaseError(str(error).replace("--token_file", "--token-file", 1)) from None
        write_atomically(note, url + "\n")
        observer(Notice(f"{mailbox.view.name}: {url}"))
        yield


def live_controller(service: LiveService, observer: Observer) -> Callable[..., LiveController]:
    def open_endpoint(file: AgentFile, mailbox: Mailbox) -> AbstractContextManager[None]:
        return _face(mailbox, file.path, "", file.spec.http, file.spec.token_file, service, observer)

    return partial(LiveController, folder=Path(service.folder), clock=service.clock, open_endpoint=open_endpoint)


def live_coordinator(
    file: PartyFile, service: LiveService, now: float, nonce: int, observer: Observer
) -> LiveCoordinator:
    grid = GridFile(file.read(), file.path)
    keys = grid.operation

    def open_endpoint(mailbox: Mailbox) -> AbstractContextManager[None]:
        return _face(mailbox, file.path, "operation.", keys.http, keys.token_file, service, observer)

    state_store = open_live_store(Path(service.folder), COORDINATOR, simulated=service.clock.is_simulated)
    return LiveCoordinator(grid, state_store, service.clock, open_endpoint, now, nonce, observer)
