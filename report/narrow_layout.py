"""Rearranging a figure for a narrow screen, such as a phone's."""

import math
import textwrap
import unicodedata
from itertools import takewhile

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FixedLocator

from .figures import Chart, label, panel_title

# Sizes are in inches. On a screen of 390 px, text of 9 points is then 12 px high.
_WIDTH = 3.7
_STACKED_PANEL_HEIGHT, _LEGEND_ROW_HEIGHT = 2.1, 0.21
_LEGEND_LETTERS, _KEY_LETTERS, _TITLE_LETTERS, _MAX_ROW_LETTERS = 57, 7, 32, 16


def make_narrow(figure: Figure) -> None:
    """Rearrange a figure in place, with its panels in one column and one legend below them."""
    height = _stack_panels(figure) + _move_legends_below(figure)
    figure.set_size_inches(_WIDTH, height)
    for axes in figure.axes:
        if len(title := axes.get_title("left")) > _TITLE_LETTERS:
            panel_title(axes, textwrap.fill(title, _TITLE_LETTERS))
        _shorten_row_names(axes)
    if isinstance(figure, Chart):
        for adjust in figure.on_narrowing:
            adjust()


def _stack_panels(figure: Figure) -> float:
    """Put the panels in one column, and return the height that they need."""
    specs = {axes: spec for axes in figure.axes if (spec := axes.get_subplotspec())}
    if all(spec.get_gridspec().ncols == 1 for spec in specs.values()):
        return figure.get_figheight()
    column = figure.add_gridspec(len(specs))
    for row, axes in enumerate(specs):
        axes.set_subplotspec(column[row])
    return _STACKED_PANEL_HEIGHT * len(specs)


def _move_legends_below(figure: Figure) -> float:
    """Merge the legends outside the plots into one below them, and return the height that this adds."""
    beside = [legend for axes in figure.axes if (legend := axes.get_legend()) and _is_beside(legend, axes)]
    entries, title = {}, ""
    for legend in [*beside, *figure.legends]:
        entries |= {text.get_text(): key for text, key in zip(legend.get_texts(), legend.legend_handles, strict=True)}
        title = title or legend.get_title().get_text()
        legend.remove()
    if not entries:
        return 0.0
    columns = max(_LEGEND_LETTERS // (max(map(_letters_wide, entries)) + _KEY_LETTERS), 1)
    style = {"frameon": False, "fontsize": 9, "columnspacing": 1.0, "handlelength": 1.6, "handletextpad": 0.5}
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=columns, title=title, **style
    )
    return _LEGEND_ROW_HEIGHT * (math.ceil(len(entries) / columns) + (1 if title else 0))


def _is_beside(legend: Legend, axes: Axes) -> bool:
    return legend.get_bbox_to_anchor().x0 >= axes.bbox.x1


def _letters_wide(text: str) -> int:
    """Return the width of `text` in letters, of which an East Asian character takes two."""
    return sum(2 if unicodedata.east_asian_width(letter) == "W" else 1 for letter in text)


def _shorten_row_names(axes: Axes) -> None:
    if not isinstance(axes.yaxis.get_major_locator(), FixedLocator):
        return
    names = [text.get_text().replace(r"\$", "$") for text in axes.get_yticklabels()]
    if not (long := [name for name in names if len(name) > _MAX_ROW_LETTERS]):
        return
    if len({label(name, _MAX_ROW_LETTERS) for name in long}) < len(long):
        # Cutting out their middles would leave them alike, so the words that they all begin with go.
        word_columns = zip(*(name.split(" ")[:-1] for name in long), strict=False)
        shared = "".join(f"{words[0]} " for words in takewhile(lambda words: len(set(words)) == 1, word_columns))
        names = [f"…{name.removeprefix(shared)}" if shared and name in long else name for name in names]
    axes.set_yticks(axes.get_yticks(), [label(name, _MAX_ROW_LETTERS) for name in names])
