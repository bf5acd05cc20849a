"""Addresses as users write them: tcp://HOST:PORT."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from ..casefile.errors import CaseError


@dataclass(frozen=True)
class Address:
    host: str
    port: str

    @classmethod
    def parse(cls, text: str, option: str) -> "Address":
        match = re.fullmatch(r"tcp://(?:\[([0-9a-fA-F:.]+)\]|([\w.\-]+|\*)):(\d{1,5}|\*)", text, re.ASCII)
        if not match or (match[3] != "*" and int(match[3]) > 65535):
            raise CaseError(f"{option}: {text!r} is not an address such as tcp://127.0.0.1:5555")
        return cls(match[1] or match[2], match[3])

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.is_ipv6 else f"tcp://{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_numeric(self) -> bool:
        return self.is_ipv6 or bool(re.fullmatch(r"\d+(\.\d+){3}", self.host))

    def resolved(self) -> "Address":
        """ZeroMQ binds to numeric addresses and interface names, but not to host names. IPv4 comes first."""
        if self.is_numeric or self.host == "*":
            return self
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return self
        host, _, *ipv6_only = min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]
        # A link-local address means nothing without its interface.
        return Address(f"{host}%{ipv6_only[-1]}" if ipv6_only and ipv6_only[-1] else str(host), self.port)

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False
