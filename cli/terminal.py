"""Text, numbers and tables formatted to fit the terminal's width. No number is ever split or cut."""

import math
import re
import shutil
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import click

from ..casefile.errors import printable
from ..casefile.results.text_columns import align_columns, width

Rows = Sequence[Sequence[str]]

_GAP, _MIN_WIDTH, _MIN_NAME_WIDTH = 2, 20, 12
_HANGING_INDENT = "  "
# A number keeps its unit on its line.
_WORD = re.compile(r" *[^ ]+(?:(?<=\d) (?:[€$¢£¥]|[kMG]?Wh?\b)[^ ]*)?")
# Chinese and Japanese have no spaces, and may break after any letter.
_PIECE = re.compile(r" *(?:[\u2e80-\u9fff\uac00-\ud7a3]|[^ \u2e80-\u9fff\uac00-\ud7a3]+)")


def terminal_width() -> int:
    """Return the terminal's width in columns, or 80 if there is no terminal."""
    return max(shutil.get_terminal_size().columns, _MIN_WIDTH)


def wrap_text(text: str, columns: int) -> list[str]:
    """Wrap `text` to `columns`, with a hanging indent. A word longer than a line, such as a path, stays whole."""
    if width(text) <= columns:
        return [text]
    indent = text[: len(text) - len(text.lstrip(" "))] + _HANGING_INDENT
    lines = [""]
    for word in _WORD.findall(text):
        fits = width(indent + word.lstrip(" ")) <= columns
        for piece in [word] if fits else _PIECE.findall(word):
            if lines[-1] and width(lines[-1] + piece) > columns:
                lines.append(indent + piece.lstrip(" "))
            else:
                lines[-1] += piece
    return lines


def say(text: str, *, err: bool = False, **style: Any) -> None:
    """Print `text` wrapped to the terminal, with control characters made printable. `style` is for `click.style`."""
    lines = "\n".join(wrap_text(printable(text), terminal_width()))
    click.echo(click.style(lines, **style) if style else lines, err=err)


def shorten_name(name: str) -> str:
    """Shorten a name to a third of a line. The middle is cut, since names often differ only at the end."""
    name = printable(name)
    max_width = max(terminal_width() // 3, _MIN_NAME_WIDTH)
    if width(name) <= max_width:
        return name
    head, tail = name[: len(name) // 2], name[len(name) // 2 :]
    while width(head + tail) >= max_width:
        head, tail = (head[:-1], tail) if width(head) > width(tail) else (head, tail[1:])
    return f"{head}…{tail}"


def split_table(rows: Rows, *, titles: int = 1, repeated: int = 1) -> list[list[str]]:
    """Split a table between columns into blocks that fit, and return the lines of each block.

    Each block begins with the first `repeated` columns. The first `titles` columns are aligned left.
    """
    widths = [max(map(width, column)) + _GAP for column in zip(*rows, strict=True)]
    free = terminal_width() + _GAP - sum(widths[:repeated])
    columns = range(repeated, len(widths))
    groups = _group_columns(columns, widths, free, len(widths))
    # Even blocks read better than full ones with a stub at the end.
    even = _group_columns(columns, widths, free, math.ceil(len(columns) / len(groups)))
    return [
        align_columns([[*row[:repeated], *(row[column] for column in group)] for row in rows], gap=_GAP, titles=titles)
        for group in (even if len(even) == len(groups) else groups)
    ]


def _group_columns(columns: range, widths: list[int], free: int, max_columns: int) -> list[list[int]]:
    """Group consecutive columns, so that each group fits the `free` width and has at most `max_columns`."""
    groups: list[list[int]] = [[]]
    for column in columns:
        last = groups[-1]
        if last and (len(last) == max_columns or sum(widths[other] for other in last) + widths[column] > free):
            groups.append([])
        groups[-1].append(column)
    return groups


def show_blocks(table: list[list[str]]) -> None:
    """Print the blocks of a split table, each with its first line in bold."""
    for number, (head, *body) in enumerate(table):
        if number:
            click.echo()
        click.secho(head.rstrip(), bold=True)
        for line in body:
            click.echo(line.rstrip())


def show_table(rows: Rows) -> None:
    """Print a table whose first row holds the headings, and whose first column holds names."""
    show_blocks(split_table([[shorten_name(name), *map(printable, cells)] for name, *cells in rows]))


def show_lines(lines: Iterable[str], *, titles: int = 1, repeated: int = 1) -> None:
    """Print a mixture of sentences and aligned tables, wrapping the former and splitting the latter to fit.

    Consecutive lines of equal width and equally many cells are taken to be a table.
    """
    for size, group in groupby(map(printable, lines), key=width):
        equal_lines = list(group)
        rows = [re.split(r"(?<=\S) {2,}", line if titles else line.lstrip()) for line in equal_lines]
        is_table = len(rows) > 1 and len(rows[0]) > repeated and len(set(map(len, rows))) == 1
        if is_table and size > terminal_width():
            named = [[shorten_name(row[0]), *row[1:]] for row in rows] if titles else rows
            show_blocks(split_table(named, titles=titles, repeated=repeated))
            continue
        for line in equal_lines:
            say(line)


Series = dict[str, list[float]]


def largest_lines(power: Series, max_lines: int, by: Series | None = None) -> list[tuple[str, list[float]]]:
    """Return at most `max_lines` named series: the largest ones, and then the sum of the others.

    Size is the sum of absolute values, in `by` if that is given and otherwise in `power`.
    """
    if len(power) <= max_lines:
        return list(power.items())
    sizes = by or power
    kept = set(sorted(power, key=lambda name: -sum(map(abs, sizes[name])))[: max_lines - 1])
    others = [values for name, values in power.items() if name not in kept]
    rest = (f"{len(others)} others", [math.fsum(slot) for slot in zip(*others, strict=True)])
    return [*((name, values) for name, values in power.items() if name in kept), rest]


def decimals_for_terminal(largest: float) -> int:
    """Return two decimals, or as many as show four digits of a small number."""
    return min(max(2, 3 - math.floor(math.log10(abs(largest)))), 8) if abs(largest) > 1e-8 else 2


def amounts(values: Sequence[float]) -> list[str]:
    """Format numbers with thousands separators, all with the decimals that suit the largest."""
    decimals = decimals_for_terminal(max(map(abs, values)))
    return [f"{value:z,.{decimals}f}" for value in values]


def amount(value: float, unit: str) -> str:
    """Format one number with its unit."""
    return f"{amounts([value])[0]} {unit}".rstrip()
