"""What a result and a replay offer in a notebook. The drawing libraries load only when one of these is called."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import load_renderer
from ..errors import CaseError, did_you_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_FIELDS_NOT_BY_SLOT = ("warnings", "trace", "events", "lost_agents", "unconfirmed_agents")


class NotebookViews:
    """The methods that show a `Result` or a `Replay` as a table, a figure or a page."""

    __slots__ = ()

    def to_frame(self: Any, quantity: str = "power") -> "DataFrame":
        """Return a pandas table with a row for each slot and a column for each LC.

        `quantity` is `power`, `charge` or another field that has a value for each slot. One that is not by LC, such as
        `price`, gives a single column. Rows are indexed by the slot's start or, in an undated plan, by its number from
        1.
        """
        import pandas

        series = _series_by_slot(self, quantity)
        if starts := self.horizon.slot_starts():
            index = pandas.to_datetime(starts, utc=True).tz_convert(starts[0].tzinfo).rename("start")
        else:
            index = pandas.RangeIndex(1, self.horizon.slots + 1, name="slot")
        return pandas.DataFrame(series, index=index)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of each LC's power against the demand."""
        return load_renderer().draw(self)

    def report(self, folder: str | Path) -> Path:
        """Save the result or replay in `folder` with its HTML report, and return the path of the page."""
        return load_renderer().save_with_report(self, Path(folder))

    def _repr_html_(self) -> str:
        return load_renderer().as_html(self)


def _series_by_slot(result: Any, quantity: str) -> dict[str, Any]:
    """Return a field of a result or a replay as named columns, or raise CaseError if it is not by slot."""

    def columns(name: str) -> dict[str, Any] | None:
        value = getattr(result, name)
        if name == "power" and not value:
            value = {"all_lcs": result.total_power}
        found = value if isinstance(value, dict) else {name: value}
        is_by_slot = all(isinstance(each, list) and len(each) == result.horizon.slots for each in found.values())
        return found if is_by_slot else None

    names = [name for name in ("charge", *result.__struct_fields__) if name not in _FIELDS_NOT_BY_SLOT]
    found = columns(quantity) if quantity in names else None
    if found is None:
        hint = did_you_mean(quantity, [name for name in names if columns(name)])
        raise CaseError(f"to_frame: {quantity!r} has no value for each slot; {hint}")
    return found
