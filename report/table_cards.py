"""Tables that become a card for each row on a narrow screen, where each cell needs its column's heading beside it."""

import re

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
