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

    def resolved(self) -> "Address":
        """ZeroMQ binds to numeric addresses and interface names, but not to host names."""
        try:
            return self if self.is_ipv6 or self.host == "*" else Address(socket.gethostbyname(self.host), self.port)
        except (OSError, UnicodeError):
            return self

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False
