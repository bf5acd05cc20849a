"""The interface between the coordinator and a transport, which is a real socket or the simulator."""

from typing import Protocol


class Hub(Protocol):
    """The coordinator's end of all links. It does no I/O: messages and the time go in, and messages come out."""

    outbox: list[tuple[bytes, bytes]]
    """The (address, message) pairs that the transport is to send and then clear."""

    @property
    def wake_at(self) -> float:
        """The time at which `tick` is next due."""
        ...

    @property
    def finished(self) -> bool:
        """Whether the run is over, so that the transport can close."""
        ...

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        """Handle a message. If keys are in use, `key_name` is the name that the sender's key belongs to."""

    def tick(self, now: float) -> None:
        """Handle the timers that are due."""
