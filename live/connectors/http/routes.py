"""The HTTP routes: from a request to its response."""

import asyncio
from base64 import b64encode
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path

import msgspec
from aiohttp import web
from msgspec.structs import replace

from ...mailbox import Mailbox, MailboxFull, Override, PartyRequest, PartyView, RequestRejected, SeriesDrop
from .. import parsing
from . import documents, limits
from .access import AccessControl, HttpError
from .openapi import openapi
from .request_bodies import read_object

_MARKUP, _STYLE, _SCRIPT = (
    Path(__file__).with_name("page" + suffix).read_text(encoding="utf-8") for suffix in (".html", ".css", ".js")
)


def _csp_hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


# The live page is one document, the same for every party. It fetches all that it shows from /view.
_PAGE = _MARKUP.replace("<style>", "<style>" + _STYLE).replace("<script>", "<script>" + _SCRIPT).encode()
_CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; script-src {_csp_hash(_SCRIPT)}; style-src {_csp_hash(_STYLE)}; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


_SERIES_PREFIX = "/series/"
_PUBLIC_PATHS = ("/", "/health")
_READ, _WRITE = ("GET", "HEAD"), ("PUT", "POST")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": _CONTENT_SECURITY_POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "microdispatch",
    "X-Content-Type-Options": "nosniff",
}
# A view may hold numpy's scalars.
_encode = msgspec.json.Encoder(enc_hook=lambda scalar: scalar.item()).encode


def _json(document: object, status: int = 200) -> web.Response:
    return web.Response(body=_encode(document) + b"\n", status=status, content_type="application/json")


class Routes:
    """The request handler of one party."""

    def __init__(self, mailbox: Mailbox, access: AccessControl) -> None:
        self._mailbox, self._access = mailbox, access
        self._methods: dict[str, tuple[str, ...]] = {
            "/measurement": _WRITE,
            _SERIES_PREFIX: (*_WRITE, *_READ, "DELETE"),
        }
        self._methods.update(dict.fromkeys([*_PUBLIC_PATHS, "/plan", "/view", "/openapi.json"], _READ))
        if documents.has_setpoint(mailbox.view):
            self._methods["/setpoint"] = _READ
            self._methods["/override"] = (*_WRITE, "DELETE")
        self._cached_view = mailbox.view
        self._cache: dict[str, msgspec.Raw] = {}

    async def answer(self, request: web.BaseRequest) -> web.Response:
        """Return the response to any request, with the security headers."""
        try:
            self._check_request(request)
            response = self._get(request) if request.method in _READ else await self._change(request)
        except HttpError as error:
            response = error.response()
        response.headers.update(_HEADERS)
        return response

    def _check_request(self, request: web.BaseRequest) -> None:
        """Raise HttpError unless the request's origin, path, method and token are all acceptable."""
        self._access.check_origin(request)
        path = _SERIES_PREFIX if request.path.startswith(_SERIES_PREFIX) else request.path
        if path not in self._methods:
            known = ", ".join(sorted(self._methods)).replace(_SERIES_PREFIX, _SERIES_PREFIX + "KEY")
            raise HttpError(404, "path", f"is not a route of this party; it has {known}")
        if request.method not in (methods := self._methods[path]):
            raise HttpError(405, "method", f"must be {' or '.join(methods)}", {"Allow": ", ".join(methods)})
        if path not in _PUBLIC_PATHS:
            self._access.check_token(request)

    def _get(self, request: web.BaseRequest) -> web.Response:
        view, now = self._mailbox.view, self._mailbox.clock.now()
        if request.path.startswith(_SERIES_PREFIX):
            key = request.path.removeprefix(_SERIES_PREFIX)
            if key not in view.series_keys:
                known = ", ".join(view.series_keys) or "none"
                raise HttpError(404, "key", f"is not a series of this party; it has {known}")
            return _json(self._cached(view, f"series {key}", lambda: documents.series(view, key)))
        match request.path:
            case "/setpoint":
                return _json(documents.setpoint(view, now))
            case "/plan":
                first = documents.slots_ended(view, now)
                return _json(self._cached(view, f"plan from {first}", lambda: documents.plan(view, first)))
            case "/health":
                health = documents.health(view, now, detailed=self._access.is_authorised(request))
                return _json(health, 200 if health["status"] == "ok" else 503)
            case "/openapi.json":
                has_token = self._access.token is not None
                return _json(self._cached(view, "spec", lambda: openapi(view, has_token=has_token)))
            case "/view":
                return _json(self._page_data(view, now))
            case _:
                return web.Response(body=_PAGE, content_type="text/html", charset="utf-8")

    def _page_data(self, view: PartyView, now: float) -> documents.Document:
        """Return the document of GET /view. Of a pushed series, which may be long, it has only the end."""
        return {
            "now": now,
            "speed": self._mailbox.clock.speed,
            "setpoint": documents.setpoint(view, now) if documents.has_setpoint(view) else None,
            "plan_problem": documents.plan_problem(view, now),
            "pushed_until": {key: pushed.bounds[-1] for key, pushed in view.pushed.items() if pushed.bounds},
            "view": self._cached(view, "view", lambda: replace(view, pushed={})),
        }

    def _cached(self, view: PartyView, name: str, make: Callable[[], object]) -> msgspec.Raw:
        """Return what `make` gives as JSON, which is encoded only once for each view."""
        if view is not self._cached_view:
            self._cached_view, self._cache = view, {}
        if name not in self._cache:
            self._cache[name] = msgspec.Raw(_encode(make()))
        return self._cache[name]

    async def _parse(self, request: web.BaseRequest) -> tuple[PartyRequest, list[str]]:
        """Return what a PUT, POST or DELETE asks of the party, and the warnings about its body."""
        key = request.path.removeprefix(_SERIES_PREFIX)
        if request.method == "DELETE":
            return Override(None, None) if request.path == "/override" else SeriesDrop(parsing.checked_key(key)), []
        body = await read_object(request)
        view, now = self._mailbox.view, self._mailbox.clock.now()
        match request.path:
            case "/measurement":
                return parsing.parse_measurement(body, view, now)
            case "/override":
                return parsing.parse_override(body, view, now), []
            case _:
                return parsing.parse_series_push(key, body, view), []

    async def _change(self, request: web.BaseRequest) -> web.Response:
        """Hand a request to the party, and wait until it has been accepted or rejected."""
        try:
            parsed, warnings = await self._parse(request)
            async with asyncio.timeout(limits.PARTY_SECONDS):
                return _json({"warnings": warnings + await asyncio.wrap_future(self._mailbox.submit(parsed))})
        except RequestRejected as rejection:
            is_unknown = request.path.startswith(_SERIES_PREFIX) and rejection.field == "key"
            raise HttpError(404 if is_unknown else 422, rejection.field, rejection.cause) from None
        except (MailboxFull, TimeoutError):
            raise HttpError(503, "party", "is too busy to take this in; send it again", {"Retry-After": "1"}) from None
