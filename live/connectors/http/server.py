"""Serving a party's desk over HTTP, from a thread of its own."""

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
from .access import TOKEN_HINT, Guard, is_loopback, read_token
from .limits import Connections, LimitedConnection, PacedSelector
from .routes import Routes

_ACCEPTS, _BACKLOG = 8, 256
_CLIENTS_FAULTS = (HttpProcessingError, web.RequestPayloadError, ConnectionError)
_log = logging.getLogger(__name__)
_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _CLIENTS_FAULTS)))


@contextmanager
def serving(
    mailbox: Mailbox, http: str | None, token_file: Path | None, *, place: str, preferred_port: int
) -> Iterator[str]:
    """Gives the URL. `place` goes before the key, `http` or `token_file`, that an error is about."""
    token = read_token(token_file, place) if token_file else None
    with listen(http, preferred_port, place, has_token=token is not None) as listener:
        routes, url = Routes(mailbox, Guard(token, is_loopback(listener.getsockname()[0]))), url_of(listener)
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
    connections = Connections()

    async def answer(request: web.BaseRequest) -> web.Response:
        with connections.answering(request.transport):
            return await routes.answer(request)

    handlers = web.Server(answer, logger=_log, access_log=None, auto_decompress=False)
    loop = asyncio.get_running_loop()
    # asyncio accepts a whole backlog in one round, and the last would then push the first out unheard.
    server = await loop.create_server(
        lambda: LimitedConnection(handlers(), connections), sock=listener, backlog=_ACCEPTS
    )
    listener.listen(_BACKLOG)
    await asyncio.wait([asyncio.wrap_future(stop)])
    server.close()
    connections.drop_all()


def listen(http: str | None, preferred_port: int, place: str, *, has_token: bool) -> socket.socket:
    if http is None:
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", preferred_port if 0 < preferred_port <= 65535 else 0))
        http = "127.0.0.1:0"
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.\-]+)):(\d{1,5})", http, re.ASCII)
    if not match or int(match[3]) > 65535:
        raise CaseError(f'{place}http: {http!r} is not an address such as "127.0.0.1:8700" or "[::1]:8700"')
    try:
        found = socket.getaddrinfo(match[1] or match[2], int(match[3]), type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise CaseError(f"{place}http: the host of {http!r} is not known") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not has_token and not is_loopback(str(address[0])):
        raise CaseError(f"{place}token_file: is required, since {http} is beyond loopback; {TOKEN_HINT}")
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        raise CaseError(f"{place}http: cannot listen on {http}: {os.strerror(error.errno or 0)}") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, str(host))
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
