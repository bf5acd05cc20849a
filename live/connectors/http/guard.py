"""Who may ask: whoever holds the token, and never another site's page."""

import hmac
import json
import re
from dataclasses import dataclass, field

from aiohttp import web

from .listener import is_loopback


class HttpError(Exception):
    def __init__(self, status: int, field: str, cause: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(f"{field}: {cause}")
        self.status, self.field, self.headers = status, field, headers

    def response(self) -> web.Response:
        # A client's key may hold half of a surrogate pair, which only an escape can carry.
        body = json.dumps({"error": str(self), "field": self.field}) + "\n"
        return web.Response(body=body, status=self.status, content_type="application/json", headers=self.headers)


@dataclass(frozen=True)
class Guard:
    token: bytes | None = field(repr=False)
    on_loopback: bool

    def check_site(self, request: web.BaseRequest) -> None:
        headers = request.headers
        host = headers.get("Host", "localhost").lower()
        # A hostile name can be made to resolve to loopback, and its page is then of the same origin.
        if self.on_loopback and not is_loopback(re.sub(r":\d*$", "", host).strip("[]")):
            raise HttpError(403, "Host", "must be localhost or a loopback address")
        if "Origin" in headers and headers["Origin"].lower() not in (f"http://{host}", f"https://{host}"):
            raise HttpError(403, "Origin", "another site's page may not use this one")
        is_link = (request.method, request.path, headers.get("Sec-Fetch-Dest")) == ("GET", "/", "document")
        if headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin") and not is_link:
            raise HttpError(403, "Sec-Fetch-Site", "another site's page may not use this one")

    def trusts(self, request: web.BaseRequest) -> bool:
        if self.token is None:
            return True
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(errors="replace"), self.token)

    def check_token(self, request: web.BaseRequest) -> None:
        if not self.trusts(request):
            cause = 'must be "Bearer " and the token of this party'
            raise HttpError(401, "Authorization", cause, {"WWW-Authenticate": "Bearer"})
