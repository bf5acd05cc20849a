"""The house style for figures. It needs no display, and leaves pyplot and matplotlib's settings alone."""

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
from .fonts import foreign_letters, make_legible

# Okabe and Ito's colours, then three of Paul Tol's. Both sets are made for colour-blind readers.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442", "#332288", "#999933", "#882255"]
INK, MUTED, RULE = "#1f2933", "#7b8794", "#e4e7eb"

_DOTS_PER_INCH = 150
# Without a date or a version in them, the same figure always gives the same bytes.
_METADATA = {"png": {"Software": None}, "svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
# Text stays text, so that the viewer's fonts can draw names in any script. The salt fixes the ids.
_SVG_WITH_TEXT: dict[Any, str] = {"svg.fonttype": "none", "svg.hashsalt": "microdispatch"}


class Chart(Figure):
    """`on_narrowing` holds what else must change when it is rearranged for a phone."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.on_narrowing: list[Callable[[], object]] = []


def when_narrow(axes: Axes, adjust: Callable[[], object]) -> None:
    if isinstance(axes.figure, Chart):
        axes.figure.on_narrowing.append(adjust)


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.2, width: float = 9.0
) -> tuple[Figure, list[Axes]]:
    """`height` and `width` are those of the whole figure, in inches. The axes come row by row."""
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


def literal(text: str) -> str:
    """Users' text as a label: `$` starts no formula, and a leading underscore hides nothing from a legend."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{shown}" if shown.startswith("_") else shown


def render(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # An SVG's text is measured here, but drawn with the viewer's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(buffer, format=file_format, metadata=_METADATA.get(file_format))
    return buffer.getvalue()


def render_svg_with_text(figure: Figure) -> bytes:
    with matplotlib.rc_context(_SVG_WITH_TEXT):
        return render(figure, "svg")


def save_figure(figure: Figure, path: Path) -> str | None:
    """In the format that the suffix names, whole or not at all. Returns a warning if some text has a stand-in."""
    file_format = path.suffix.removeprefix(".").lower()
    if file_format == "svg" and foreign_letters(figure):
        write_atomically(path, render_svg_with_text(figure))
        return None
    warning = make_legible(figure)
    write_atomically(path, render(figure, file_format))
    return warning


def label(text: str, most: int = 28) -> str:
    """`literal`, with the middle cut out of text so long that it would squeeze the plot."""
    return literal(text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}")


def axis_title(quantity: str, unit: str) -> str:
    return labelled(quantity, label(unit, 18))


def side_legend(axes: Axes, handles: Sequence[Artist] | None = None) -> None:
    """To the right of the plot, where it covers no data."""
    handles = axes.get_legend_handles_labels()[0] if handles is None else handles
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False, fontsize=9, borderpad=0)


def legend_above(figure: Figure) -> None:
    """One for all the panels, if they label anything."""
    entries = {key.get_label(): key for axes in figure.axes for key in axes.get_legend_handles_labels()[0]}
    if handles := list(entries.values()):
        figure.legend(handles=handles, loc="outside upper right", ncols=5, frameon=False, fontsize=9, labelcolor=INK)


def panel_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, color=INK, fontweight="bold")
