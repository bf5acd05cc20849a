"""The socket that a party listens on, and the token that guards it."""

import ipaddress
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

from ....casefile.errors import CaseError

_SHORTEST_TOKEN, _LONGEST_TOKEN = 16, 1024
_MAKE_ONE = "make one with `openssl rand -hex 24`"


def read_token(file: Path, place: str) -> bytes:
    where = f"{place}token_file: {file}"
    try:
        # Opening a pipe could wait for ever.
        if file.exists() and not file.is_file():
            raise CaseError(f"{where} is not a file")
        with file.open("rb") as stream:
            token = stream.read(2 * _LONGEST_TOKEN).removeprefix(b"\xef\xbb\xbf").strip()
    except OSError as error:
        raise CaseError(f"{where} cannot be read: {error.strerror}") from None
    if len(token) < _SHORTEST_TOKEN:
        raise CaseError(f"{where} holds a token of fewer than {_SHORTEST_TOKEN} characters; {_MAKE_ONE}")
    if len(token) > _LONGEST_TOKEN or not re.fullmatch(rb"[!-~]+", token):
        raise CaseError(f"{where} must hold one word of at most {_LONGEST_TOKEN} ASCII characters; {_MAKE_ONE}")
    return token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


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
        raise CaseError(f"{place}token_file: is required, since {http} is beyond loopback; {_MAKE_ONE}")
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        raise CaseError(f"{place}http: cannot listen on {http}: {os.strerror(error.errno or 0)}") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, str(host))
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
