"""One party's series under `operate`."""

from msgspec import Struct

from .horizon import Horizon
from .records import Records


class Pushed(Struct, frozen=True):
    """Values that were sent in place of the file's."""

    def updated(self, times: list[float], values: list[float], slot_seconds: float, since: float) -> "Pushed":
        raise NotImplementedError


class LiveRecords(Records):
    def __init__(self, origin: Horizon, first: int, pushed: dict[str, Pushed], *, simulated: bool) -> None:
        super().__init__(origin, range(first, 2**40))
        self.series_keys: set[str] = set()

    def measure(self, key: str, start: float, value: float) -> None:
        raise NotImplementedError
