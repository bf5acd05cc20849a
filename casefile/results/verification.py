"""What `--verify` found, as result.json and replay.json hold it."""

from msgspec import Struct


class Verification(Struct, kw_only=True):
    """The findings of `verify`. Each sentence in `breaches` and `unchecked` begins with the name of its LC.

    `breaches` are the limits that the plans would break, and `unchecked` the LCs and devices whose limits could not be
    checked. The other fields compare a run with the central solve, and are None for a replay.
    """

    breaches: list[str] = []
    unchecked: list[str] = []
    central_status: str | None = None
    central_net_cost: float | None = None
    central_gap: float | None = None
    relative_gap: float | None = None
    contradicts_central: bool | None = None

    @property
    def failed(self) -> bool:
        """Whether a fault was found. The devices in `unchecked` may have faults that were not."""
        return bool(self.breaches or self.contradicts_central)
