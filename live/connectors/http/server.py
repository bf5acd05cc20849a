"""Serving a party's desk over HTTP, from a thread of its own."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from ...mailbox import Mailbox
from .connections import Connections, LimitedConnection
from .guard import Guard
from .listener import is_loopback, listen, read_token, url_of
from .pacing import PacedSelector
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
