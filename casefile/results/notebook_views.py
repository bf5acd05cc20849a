"""What a result and a replay offer in a notebook. The drawing libraries load only when one of these is called."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import load_renderer
from ..errors import CaseError, did_you_mean
from ..horizon import Horizon

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_NOT_BY_SLOT = ("warnings", "trace", "events", "lost_agents", "unconfirmed_agents")


class NotebookViews:
    __slots__ = ()

    def to_frame(self: Any, quantity: str = "power") -> "DataFrame":
        """A row for each slot, by its start or else its number, and a column for each LC.

        `quantity` is `power`, `charge` or another field that has a value for each slot, such as `price`.
        """
        import pandas

        horizon: Horizon = self.horizon
        series = _series_by_slot(self, quantity, horizon.slots)
        if starts := horizon.slot_starts():
            index = pandas.to_datetime(starts, utc=True).tz_convert(starts[0].tzinfo).rename("start")
        else:
            index = pandas.RangeIndex(1, horizon.slots + 1, name="slot")
        return pandas.DataFrame(series, index=index)

    def plot(self) -> "Figure":
        """Each LC's power against the demand, as a matplotlib figure."""
        return load_renderer().draw(self)

    def report(self, folder: str | Path) -> Path:
        """Save this in `folder` with its report, and return the path of the page."""
        return load_renderer().save_with_report(self, Path(folder))

    def _repr_html_(self) -> str:
        return load_renderer().as_html(self)


def _series_by_slot(holder: Any, quantity: str, slots: int) -> dict[str, Any]:
    """A field of a result or a replay as named columns."""

    def columns(name: str) -> dict[str, Any] | None:
        value = getattr(holder, name)
        if name == "power" and not value:
            value = {"all_lcs": holder.total_power}
        found = value if isinstance(value, dict) else {name: value}
        return found if all(isinstance(each, list) and len(each) == slots for each in found.values()) else None

    names = [name for name in ("charge", *holder.__struct_fields__) if name not in _NOT_BY_SLOT]
    if quantity not in names or (found := columns(quantity)) is None:
        hint = did_you_mean(quantity, [name for name in names if columns(name)])
        raise CaseError(f"to_frame: {quantity!r} has no value for each slot; {hint}")
    return found
