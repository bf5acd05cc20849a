"""The HTTP server of a party, which runs on a thread of its own."""

import asyncio
import logging
import os
import re
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from ....casefile.errors import CaseError
from ...mailbox import Mailbox
from .access import TOKEN_HINT, AccessControl, is_loopback, read_token
from .limits import ConnectionTracker, LimitedConnection, PacedSelector
from .routes import Routes

_ACCEPTS_PER_PASS, _BACKLOG = 8, 256
_CLIENT_ERRORS = (HttpProcessingError, web.RequestPayloadError, ConnectionError)
_log = logging.getLogger(__name__)
_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _CLIENT_ERRORS)))


@contextmanager
def serving(
    mailbox: Mailbox, http: str | None, token_file: Path | None, *, place: str, preferred_port: int
) -> Iterator[str]:
    """Serve the party's mailbox for the length of a `with` block, and yield the URL.

    `http` is the HOST:PORT to listen on. If it is None, the server takes `preferred_port` on loopback, or any free
    port. `place` begins each error message, before the key (`http` or `token_file`) that is at fault.
    """
    token = read_token(token_file, place) if token_file else None
    with _listen(http, preferred_port, place, has_token=token is not None) as listener:
        routes = Routes(mailbox, AccessControl(token, is_loopback(listener.getsockname()[0])))
        url = _url_of(listener)
        stop = Future[None]()

        def run() -> None:
            with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(PacedSelector())) as runner:
                runner.run(_serve(routes, listener, stop))

        thread = threading.Thread(target=run, name="http", daemon=True)
        thread.start()
        try:
            yield url
        finally:
            stop.cancel()
            thread.join()


async def _serve(routes: Routes, listener: socket.socket, stop: Future[None]) -> None:
    connections = ConnectionTracker()

    async def answer(request: web.BaseRequest) -> web.Response:
        with connections.answering(request.transport):
            return await routes.answer(request)

    handlers = web.Server(answer, logger=_log, access_log=None, auto_decompress=False)
    loop = asyncio.get_running_loop()
    # asyncio accepts its whole backlog in one pass, so with a long one the last connections would evict the first
    # before they were read. It is given a short backlog, and the socket then gets the real one.
    server = await loop.create_server(
        lambda: LimitedConnection(handlers(), connections), sock=listener, backlog=_ACCEPTS_PER_PASS
    )
    listener.listen(_BACKLOG)
    await asyncio.wait([asyncio.wrap_future(stop)])
    server.close()
    connections.drop_all()


def _listen(http: str | None, preferred_port: int, error_prefix: str, *, has_token: bool) -> socket.socket:
    """Return a listening socket. An address beyond loopback is refused unless there is a token."""
    if http is None:
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", preferred_port if 0 < preferred_port <= 65535 else 0))
        http = "127.0.0.1:0"
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.\-]+)):(\d{1,5})", http, re.ASCII)
    if not match or int(match[3]) > 65535:
        raise CaseError(f'{error_prefix}http: {http!r} is not an address such as "127.0.0.1:8700" or "[::1]:8700"')
    try:
        found = socket.getaddrinfo(match[1] or match[2], int(match[3]), type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise CaseError(f"{error_prefix}http: the host of {http!r} is not known") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not has_token and not is_loopback(str(address[0])):
        raise CaseError(f"{error_prefix}token_file: is required, since {http} is beyond loopback; {TOKEN_HINT}")
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        raise CaseError(f"{error_prefix}http: cannot listen on {http}: {os.strerror(error.errno or 0)}") from None


def _url_of(listener: socket.socket) -> str:
    """Return the URL at which this machine reaches `listener`."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, str(host))
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
