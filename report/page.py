"""Writing self-contained HTML pages, with escaped text, embedded figures and no script."""

import base64
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ..casefile.errors import format_count
from ..casefile.files import write_atomically
from .figures import render_svg_with_text
from .narrow_layout import make_narrow

_SCIENTIFIC_FROM = 1e13


@dataclass(frozen=True)
class Picture:
    """A figure that is embedded in a page, in a wide and a narrow version. `name` is its id in the page."""

    name: str
    description: str
    source: str
    narrow_source: str


def embed(figure: Figure, name: str, description: str) -> Picture:
    """Render a figure for a desktop and then for a phone. This leaves `figure` in its narrow layout."""
    wide = data_url(figure)
    make_narrow(figure)
    return Picture(name, description, wide, data_url(figure))


def data_url(figure: Figure) -> str:
    """Return a figure as a data: URL of an SVG image."""
    return f"data:image/svg+xml;base64,{base64.b64encode(render_svg_with_text(figure)).decode()}"


def decimals_for(values: Iterable[float | None]) -> int:
    """Return the decimals that show about five digits of the largest value, for use in a whole column."""
    largest = max((abs(value) for value in values if value is not None), default=0.0)
    return min(max(4 - math.floor(math.log10(largest)), 0), 8) if largest > 1e-7 else 2


def number(value: float | None, decimals: int | None = None) -> str:
    """Format a number for a page, with thousands separators and a true minus sign. None becomes a dash."""
    if value is None:
        return "–"
    decimals = decimals_for([value]) if decimals is None else decimals
    text = f"{value:z,.{decimals}f}" if abs(value) < _SCIENTIFIC_FROM else f"{value:.3e}"
    return text.replace("-", "−")


def write_page(path: Path, template: str, **values: Any) -> None:
    """Render a template of this package with `values`, and write it to `path` atomically."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "counted": format_count}
    # A folder's name may hold bytes that are not Unicode.
    write_atomically(path, label_cells(environment.get_template(template).render(values)).encode(errors="replace"))


_MAX_PLAIN_COLUMNS, _MAX_PROSE_COLUMNS = 3, 1


def label_cells(page: str) -> str:
    """Label each cell of a wide table with its column's heading, so that a phone can show the rows as cards.

    `page` comes from this package's templates, in which all text is escaped, so every `<` opens a real tag.
    """
    return re.sub(r"<table.*?</table>", _label_table, page, flags=re.DOTALL)


def _label_table(match: re.Match[str]) -> str:
    head, end, body = match[0].partition("</thead>")
    headings = re.findall("<th>([^<]*)", head)
    if len(headings) <= (_MAX_PROSE_COLUMNS if 'class="prose"' in head else _MAX_PLAIN_COLUMNS):
        return match[0]

    def label_row(row: str) -> str:
        # The first column's cell may be a <th>, which heads the card.
        labels = iter(headings[1:] if row.startswith("<th") else headings)
        return re.sub("<td>", lambda _: f'<td data-label="{next(labels, "")}">', row)

    return head.replace("<thead>", '<thead class="as-cards">') + end + "<tr>".join(map(label_row, body.split("<tr>")))
