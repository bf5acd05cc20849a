"""From a request to its answer."""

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
from .access import Guard, HttpError
from .openapi import openapi
from .request_bodies import measurement_of, push_of, read_object

_MARKUP, _STYLE, _SCRIPT = (
    Path(__file__).with_name("page" + suffix).read_text(encoding="utf-8") for suffix in (".html", ".css", ".js")
)


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


PAGE = _MARKUP.replace("<style>", "<style>" + _STYLE).replace("<script>", "<script>" + _SCRIPT).encode()
POLICY = (
    f"default-src 'none'; script-src {_digest(_SCRIPT)}; style-src {_digest(_STYLE)}; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


_SERIES = "/series/"
_OPEN_PATHS = ("/", "/health")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": POLICY,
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
    def __init__(self, mailbox: Mailbox, guard: Guard) -> None:
        self._mailbox, self._guard = mailbox, guard
        self._methods: dict[str, tuple[str, ...]] = {"/measurement": ("PUT",), _SERIES: ("PUT",)}
        self._methods.update(dict.fromkeys([*_OPEN_PATHS, "/plan", "/view", "/openapi.json"], ("GET", "HEAD")))
        if documents.has_setpoint(mailbox.view):
            self._methods["/setpoint"] = ("GET", "HEAD")
        self._rendered_view = mailbox.view
        self._rendered: dict[str, msgspec.Raw] = {}

    async def answer(self, request: web.BaseRequest) -> web.Response:
        try:
            self._admit(request)
            response = await self._put(request) if request.method == "PUT" else self._get(request)
        except HttpError as refusal:
            response = refusal.response()
        response.headers.update(_HEADERS)
        return response

    def _admit(self, request: web.BaseRequest) -> None:
        self._guard.check_site(request)
        path = _SERIES if request.path.startswith(_SERIES) else request.path
        if path not in self._methods:
            known = ", ".join(sorted(self._methods)).replace(_SERIES, _SERIES + "KEY")
            raise HttpError(404, "path", f"is not a route of this party; it has {known}")
        if request.method not in (methods := self._methods[path]):
            raise HttpError(405, "method", f"must be {methods[0]}", {"Allow": ", ".join(methods)})
        if path not in _OPEN_PATHS:
            self._guard.check_token(request)

    def _get(self, request: web.BaseRequest) -> web.Response:
        view, now = self._mailbox.view, self._mailbox.clock.now()
        match request.path:
            case "/setpoint":
                return _json(documents.setpoint(view, now))
            case "/plan":
                first = documents.slots_ended(view, now)
                return _json(self._once(view, f"plan from {first}", lambda: documents.plan(view, first)))
            case "/health":
                health = documents.health(view, now, detailed=self._guard.trusts(request))
                return _json(health, 503 if documents.is_stale(view, now) else 200)
            case "/openapi.json":
                return _json(self._once(view, "spec", lambda: openapi(view, has_token=self._guard.token is not None)))
            case "/view":
                setpoint = documents.setpoint(view, now) if documents.has_setpoint(view) else None
                whole = self._once(view, "view", lambda: view)
                return _json({"now": now, "speed": self._mailbox.clock.speed, "setpoint": setpoint, "view": whole})
            case _:
                return web.Response(body=PAGE, content_type="text/html", charset="utf-8")

    def _once(self, view: PartyView, name: str, make: Callable[[], object]) -> msgspec.Raw:
        if view is not self._rendered_view:
            self._rendered_view, self._rendered = view, {}
        if name not in self._rendered:
            self._rendered[name] = msgspec.Raw(_encode(make()))
        return self._rendered[name]

    async def _put(self, request: web.BaseRequest) -> web.Response:
        body, zone = await read_object(request), ZoneInfo(self._mailbox.view.timezone)
        if request.path.startswith(_SERIES):
            return await self._submit(push_of(request.path.removeprefix(_SERIES), body, zone))
        return await self._submit(measurement_of(body, zone))

    async def _submit(self, request: Measurement | SeriesPush) -> web.Response:
        try:
            async with asyncio.timeout(limits.PARTY_SECONDS):
                return _json({"warnings": await asyncio.wrap_future(self._mailbox.submit(request))})
        except RequestRejected as rejection:
            is_unknown = isinstance(request, SeriesPush) and rejection.field == "key"
            raise HttpError(404 if is_unknown else 422, rejection.field, rejection.cause) from None
        except (MailboxFull, TimeoutError):
            raise HttpError(503, "party", "is too busy to take this in; send it again", {"Retry-After": "1"}) from None
