"""The HTTP routes: from a request to its response."""

import asyncio
from base64 import b64encode
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec
from aiohttp import web

from ...mailbox import Mailbox, MailboxFull, Measurement, PartyView, RequestRejected, SeriesPush
from . import documents, limits
from .access import AccessControl, HttpError
from .openapi import openapi
from .request_bodies import parse_measurement, parse_series_push, read_object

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
        self._methods: dict[str, tuple[str, ...]] = {"/measurement": ("PUT",), _SERIES_PREFIX: ("PUT",)}
        self._methods.update(dict.fromkeys([*_PUBLIC_PATHS, "/plan", "/view", "/openapi.json"], ("GET", "HEAD")))
        if documents.has_setpoint(mailbox.view):
            self._methods["/setpoint"] = ("GET", "HEAD")
        self._cached_view = mailbox.view
        self._cache: dict[str, msgspec.Raw] = {}

    async def answer(self, request: web.BaseRequest) -> web.Response:
        """Return the response to any request, with the security headers."""
        try:
            self._check_request(request)
            response = await self._put(request) if request.method == "PUT" else self._get(request)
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
            raise HttpError(405, "method", f"must be {methods[0]}", {"Allow": ", ".join(methods)})
        if path not in _PUBLIC_PATHS:
            self._access.check_token(request)

    def _get(self, request: web.BaseRequest) -> web.Response:
        view, now = self._mailbox.view, self._mailbox.clock.now()
        match request.path:
            case "/setpoint":
                return _json(documents.setpoint(view, now))
            case "/plan":
                first = documents.slots_ended(view, now)
                return _json(self._cached(view, f"plan from {first}", lambda: documents.plan(view, first)))
            case "/health":
                health = documents.health(view, now, detailed=self._access.is_authorised(request))
                return _json(health, 503 if documents.is_stale(view, now) else 200)
            case "/openapi.json":
                has_token = self._access.token is not None
                return _json(self._cached(view, "spec", lambda: openapi(view, has_token=has_token)))
            case "/view":
                setpoint = documents.setpoint(view, now) if documents.has_setpoint(view) else None
                encoded = self._cached(view, "view", lambda: view)
                return _json({"now": now, "speed": self._mailbox.clock.speed, "setpoint": setpoint, "view": encoded})
            case _:
                return web.Response(body=_PAGE, content_type="text/html", charset="utf-8")

    def _cached(self, view: PartyView, name: str, make: Callable[[], object]) -> msgspec.Raw:
        """Return what `make` gives as JSON, which is encoded only once for each view."""
        if view is not self._cached_view:
            self._cached_view, self._cache = view, {}
        if name not in self._cache:
            self._cache[name] = msgspec.Raw(_encode(make()))
        return self._cache[name]

    async def _put(self, request: web.BaseRequest) -> web.Response:
        body, zone = await read_object(request), ZoneInfo(self._mailbox.view.timezone)
        if request.path.startswith(_SERIES_PREFIX):
            return await self._submit(parse_series_push(request.path.removeprefix(_SERIES_PREFIX), body, zone))
        return await self._submit(parse_measurement(body, zone))

    async def _submit(self, request: Measurement | SeriesPush) -> web.Response:
        """Hand a measurement or a series to the party, and wait until it has been accepted or rejected."""
        try:
            async with asyncio.timeout(limits.PARTY_SECONDS):
                return _json({"warnings": await asyncio.wrap_future(self._mailbox.submit(request))})
        except RequestRejected as rejection:
            is_unknown = isinstance(request, SeriesPush) and rejection.field == "key"
            raise HttpError(404 if is_unknown else 422, rejection.field, rejection.cause) from None
        except (MailboxFull, TimeoutError):
            raise HttpError(503, "party", "is too busy to take this in; send it again", {"Retry-After": "1"}) from None
