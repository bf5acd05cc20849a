"""Network addresses as users write them: tcp://HOST:PORT."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from ..casefile.errors import CaseError


@dataclass(frozen=True)
class Address:
    """A TCP address. The host or the port may be `*`, which means any."""

    host: str
    port: str

    @classmethod
    def parse(cls, text: str, option: str) -> "Address":
        """Return the address in `text`, or raise a CaseError that names the command-line `option`."""
        match = re.fullmatch(r"tcp://(?:\[([0-9a-fA-F:.]+)\]|([\w.\-]+|\*)):(\d{1,5}|\*)", text, re.ASCII)
        if not match or (match[3] != "*" and int(match[3]) > 65535):
            raise CaseError(f"{option}: {text!r} is not an address such as tcp://127.0.0.1:5555")
        return cls(match[1] or match[2], match[3])

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.is_ipv6 else f"tcp://{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        """Whether the host is a numeric IPv6 address."""
        return ":" in self.host

    @property
    def is_numeric(self) -> bool:
        """Whether the host is a numeric address rather than a name."""
        return self.is_ipv6 or bool(re.fullmatch(r"\d+(\.\d+){3}", self.host))

    def resolved(self) -> "Address":
        """Return the address with its host name looked up, preferring IPv4. An unknown name is left as it is.

        ZeroMQ binds to numeric addresses and interface names, but not to host names.
        """
        if self.is_numeric or self.host == "*":
            return self
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return self
        host, _, *ipv6_fields = min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]
        # A link-local address means nothing without its interface.
        return Address(f"{host}%{ipv6_fields[-1]}" if ipv6_fields and ipv6_fields[-1] else str(host), self.port)

    @property
    def is_loopback(self) -> bool:
        """Whether the host is a numeric loopback address."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False
