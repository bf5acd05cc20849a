"""The way to the coordinator. A process's links share it, so that a slow look-up is not repeated for each of them."""

import math
import socket
import time
from contextlib import suppress

from .address import Address

_PAUSE = 1.0


class Route:
    def __init__(self, address: Address) -> None:
        self.address = self._target = address
        self._looked_up_at = self._ungreeted_at = -math.inf

    def target(self) -> Address:
        """What ZeroMQ should dial. A name may appear or move while an agent waits, so the answer can change.

        ZeroMQ looks a name up in one family only, and in IPv6 it would miss a coordinator that has both addresses and
        listens on IPv4. So it is given the name, unless that has only an IPv6 address.
        """
        if time.monotonic() - self._looked_up_at > _PAUSE:
            found = self.address.resolved()
            if found.is_numeric:
                self._target = found if found.is_ipv6 else self.address
            self._looked_up_at = time.monotonic()
        return self._target

    def mechanism(self, *, urgent: bool) -> bytes:
        """The security mechanism in the peer's ZMTP greeting (RFC 23), or nothing if it sends none."""
        if not urgent and time.monotonic() - self._ungreeted_at < _PAUSE:
            return b""
        mechanism, peer = b"", self._target.resolved()
        with suppress(OSError, UnicodeError), socket.create_connection((peer.host, int(peer.port)), 1) as probe:
            probe.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
            with probe.makefile("rb") as stream:
                mechanism = stream.read(32)[12:].rstrip(b"\0")
        if not mechanism:
            self._ungreeted_at = time.monotonic()
        return mechanism
