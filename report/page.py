"""Self-contained HTML pages: escaped text, figures as data, and no script."""

import base64
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ..casefile.errors import counted
from ..casefile.files import write_atomically
from .figures import render_svg_with_text
from .phone import narrow

_TOO_LONG_TO_SPELL = 1e13


@dataclass(frozen=True)
class Picture:
    """`name` is its id in the page."""

    name: str
    description: str
    source: str
    narrow_source: str


def embed(figure: Figure, name: str, description: str) -> Picture:
    """Drawn for a desktop and then for a phone, which leaves `figure` narrow."""
    wide = data_address(figure)
    narrow(figure)
    return Picture(name, description, wide, data_address(figure))


def data_address(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(render_svg_with_text(figure)).decode()}"


def decimals_for(values: Iterable[float | None]) -> int:
    """Enough to show about five digits of the largest. One count for a column lines its points up."""
    largest = max((abs(value) for value in values if value is not None), default=0.0)
    return min(max(4 - math.floor(math.log10(largest)), 0), 8) if largest > 1e-7 else 2


def number(value: float | None, decimals: int | None = None) -> str:
    if value is None:
        return "–"
    decimals = decimals_for([value]) if decimals is None else decimals
    text = f"{value:z,.{decimals}f}" if abs(value) < _TOO_LONG_TO_SPELL else f"{value:.3e}"
    return text.replace("-", "−")


def write_page(path: Path, template: str, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "counted": counted}
    # A folder's name may hold bytes that are not Unicode.
    write_atomically(path, label_cells(environment.get_template(template).render(values)).encode(errors="replace"))


_MOST_PLAIN_COLUMNS, _MOST_PROSE_COLUMNS = 3, 1


def label_cells(page: str) -> str:
    """`page` comes from this package's templates, in which all text is escaped, so every `<` opens a real tag."""
    return re.sub(r"<table.*?</table>", _label_table, page, flags=re.DOTALL)


def _label_table(found: re.Match[str]) -> str:
    head, end, body = found[0].partition("</thead>")
    headings = re.findall("<th>([^<]*)", head)
    if len(headings) <= (_MOST_PROSE_COLUMNS if 'class="prose"' in head else _MOST_PLAIN_COLUMNS):
        return found[0]

    def label_row(row: str) -> str:
        # The first column's cell may be a <th>, which heads the card.
        own = iter(headings[row.startswith("<th") :])
        return re.sub("<td>", lambda _: f'<td data-label="{next(own, "")}">', row)

    return head.replace("<thead>", '<thead class="as-cards">') + end + "<tr>".join(map(label_row, body.split("<tr>")))
