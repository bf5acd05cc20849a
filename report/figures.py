"""The common style of all figures, and saving them. It needs no display, and leaves matplotlib's settings alone."""

import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..casefile.files import write_atomically
from ..casefile.settings import labelled
from .fonts import apply_fallback_fonts, missing_glyphs

# Okabe and Ito's colours, then three of Paul Tol's. Both sets are made for colour-blind readers.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442", "#332288", "#999933", "#882255"]
INK, MUTED, RULE = "#1f2933", "#7b8794", "#e4e7eb"

_DOTS_PER_INCH = 150
# Without a date or a version in them, the same figure always gives the same bytes.
_METADATA = {"png": {"Software": None}, "svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
# Text stays text, so that the viewer's fonts can draw names in any script. The salt fixes the ids.
_SVG_WITH_TEXT: dict[Any, str] = {"svg.fonttype": "none", "svg.hashsalt": "microdispatch"}


class Chart(Figure):
    """A figure that can be rearranged for a phone. `on_narrowing` holds the extra adjustments that this needs."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.on_narrowing: list[Callable[[], object]] = []


def when_narrow(axes: Axes, adjust: Callable[[], object]) -> None:
    """Register `adjust` to be called when the figure of `axes` is rearranged for a phone."""
    if isinstance(axes.figure, Chart):
        axes.figure.on_narrowing.append(adjust)


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.2, width: float = 9.0
) -> tuple[Figure, list[Axes]]:
    """Return a styled figure and its axes, row by row. `height` and `width` are the whole figure's, in inches."""
    figure = Chart(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained", facecolor="white")
    panels: list[Axes] = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=PALETTE)
        axes.set_axisbelow(True)
        axes.grid(color=RULE, linewidth=0.7)
        axes.tick_params(color=MUTED, labelcolor=INK, labelsize=9, which="both")
        for side, spine in axes.spines.items():
            spine.set(visible=side in ("left", "bottom"), color=MUTED)
        for label in (axes.xaxis.label, axes.yaxis.label):
            label.set(color=INK, fontsize=9.5)
    return figure, panels


def escape_text(text: str) -> str:
    """Escape users' text, so that `$` starts no formula and a leading underscore hides nothing from a legend."""
    escaped = "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def render(figure: Figure, file_format: str) -> bytes:
    """Return a figure as the bytes of a PNG, SVG or PDF file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # An SVG's text is measured here, but drawn with the viewer's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(buffer, format=file_format, metadata=_METADATA.get(file_format))
    return buffer.getvalue()


def render_svg_with_text(figure: Figure) -> bytes:
    """Return a figure as SVG in which text stays text, so that the viewer's fonts draw it."""
    with matplotlib.rc_context(_SVG_WITH_TEXT):
        return render(figure, "svg")


def save_figure(figure: Figure, path: Path) -> str | None:
    """Save a figure atomically, in the format of the suffix. Return a warning if some text could not be drawn."""
    file_format = path.suffix.removeprefix(".").lower()
    if file_format == "svg" and missing_glyphs(figure):
        write_atomically(path, render_svg_with_text(figure))
        return None
    warning = apply_fallback_fonts(figure)
    write_atomically(path, render(figure, file_format))
    return warning


def label(text: str, max_length: int = 28) -> str:
    """Return users' text escaped for a plot, with the middle cut out if it is longer than `max_length`."""
    return escape_text(text if len(text) <= max_length else f"{text[: max_length - 9]}…{text[-8:]}")


def axis_title(quantity: str, unit: str) -> str:
    """Return an axis title that gives a quantity and its unit, if it has one."""
    return labelled(quantity, label(unit, 18))


def side_legend(axes: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put a legend to the right of the plot, where it covers no data."""
    handles = axes.get_legend_handles_labels()[0] if handles is None else handles
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False, fontsize=9, borderpad=0)


def legend_above(figure: Figure) -> None:
    """Put one legend for all the panels above them, if they label anything."""
    entries = {key.get_label(): key for axes in figure.axes for key in axes.get_legend_handles_labels()[0]}
    if handles := list(entries.values()):
        figure.legend(handles=handles, loc="outside upper right", ncols=5, frameon=False, fontsize=9, labelcolor=INK)


def panel_title(axes: Axes, text: str) -> None:
    """Give a panel a bold title on the left."""
    axes.set_title(text, loc="left", fontsize=10, color=INK, fontweight="bold")
