"""The coordinator's end of all links, as a transport sees it: messages and the time go in, messages come out."""

from typing import Protocol


class Hub(Protocol):
    outbox: list[tuple[bytes, bytes]]
    """Address and message, for the transport to send and clear."""

    @property
    def wake_at(self) -> float:
        """When `tick` is next due."""
        ...

    @property
    def finished(self) -> bool: ...

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        """`key_name` is the name that the sender's key is tied to, where keys are in use."""

    def tick(self, now: float) -> None: ...
