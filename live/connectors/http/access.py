"""Access control: the bearer token, and the checks that keep other websites' pages out."""

import codecs
import hmac
import ipaddress
import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import web

from ....casefile.errors import CaseError


class HttpError(Exception):
    """A refusal of a request, with its HTTP status and the field or header at fault."""

    def __init__(self, status: int, field: str, cause: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(f"{field}: {cause}")
        self.status, self.field, self.headers = status, field, headers

    def response(self) -> web.Response:
        """Return the error as a JSON response."""
        # A client's key may hold half of a surrogate pair, which only an escape can carry.
        body = json.dumps({"error": str(self), "field": self.field}) + "\n"
        return web.Response(body=body, status=self.status, content_type="application/json", headers=self.headers)


@dataclass(frozen=True)
class AccessControl:
    """The access rules of one endpoint. With no `token`, every client that passes `check_origin` is authorised."""

    token: bytes | None = field(repr=False)
    on_loopback: bool

    def check_origin(self, request: web.BaseRequest) -> None:
        """Refuse a request that another website's page made, whether directly or by DNS rebinding."""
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
        # A browser sends a form's POST without asking first, and an old one with neither header. Only a form that is
        # sent as plain text can hold JSON.
        is_form = request.method == "POST" and headers.get("Content-Type", "").lower().startswith("text/plain")
        if is_form and "Origin" not in headers and headers.get("User-Agent", "").startswith(("Mozilla/", "Opera/")):
            raise HttpError(403, "Content-Type", "a browser's form may not be sent here; use application/json or PUT")

    def is_authorised(self, request: web.BaseRequest) -> bool:
        """Return whether the request carries the token, or none is needed."""
        if self.token is None:
            return True
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(errors="replace"), self.token)

    def check_token(self, request: web.BaseRequest) -> None:
        """Refuse a request that is not authorised."""
        if not self.is_authorised(request):
            cause = 'must be "Bearer " and the token of this party'
            raise HttpError(401, "Authorization", cause, {"WWW-Authenticate": "Bearer"})


_MIN_TOKEN_LENGTH, _MAX_TOKEN_LENGTH = 16, 1024


TOKEN_HINT = "make one with `openssl rand -hex 24`"


def read_token(file: Path, error_prefix: str) -> bytes:
    """Return the token in `file`, or raise a CaseError whose message begins with `error_prefix`."""
    where = f"{error_prefix}token_file: {file}"
    try:
        # Opening a pipe could wait for ever.
        if file.exists() and not file.is_file():
            raise CaseError(f"{where} is not a file")
        with file.open("rb") as stream:
            token = stream.read(2 * _MAX_TOKEN_LENGTH).removeprefix(codecs.BOM_UTF8).strip()
    except OSError as error:
        raise CaseError(f"{where} cannot be read: {error.strerror}") from None
    if len(token) < _MIN_TOKEN_LENGTH:
        raise CaseError(f"{where} holds a token of fewer than {_MIN_TOKEN_LENGTH} characters; {TOKEN_HINT}")
    if len(token) > _MAX_TOKEN_LENGTH or not re.fullmatch(rb"[!-~]+", token):
        raise CaseError(f"{where} must hold one word of at most {_MAX_TOKEN_LENGTH} ASCII characters; {TOKEN_HINT}")
    return token


def is_loopback(host: str) -> bool:
    """Return whether `host` is localhost or a loopback address."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
