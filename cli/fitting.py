"""Text and tables that fit the terminal's width. No number is ever split or cut."""

import re
import shutil
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import click

from ..casefile.errors import printable
from ..casefile.results.text_columns import aligned, width

Rows = Sequence[Sequence[str]]

_GAP, _NARROWEST, _SHORTEST_NAME = 2, 20, 12
_HANG = "  "
# A number keeps its unit on its line.
_WORD = re.compile(r" *[^ ]+(?:(?<=\d) (?:[€$¢£¥]|[kMG]?Wh?\b)[^ ]*)?")
# Chinese and Japanese have no spaces, and may break after any letter.
_PIECE = re.compile(r" *(?:[\u2e80-\u9fff\uac00-\ud7a3]|[^ \u2e80-\u9fff\uac00-\ud7a3]+)")


def room() -> int:
    """The terminal's columns, or 80 where there is none."""
    return max(shutil.get_terminal_size().columns, _NARROWEST)


def wrapped(text: str, columns: int) -> list[str]:
    """Later lines are indented. A word that is longer than a line, such as a path, stays whole."""
    if width(text) <= columns:
        return [text]
    indent = text[: len(text) - len(text.lstrip(" "))] + _HANG
    lines = [""]
    for word in _WORD.findall(text):
        for piece in [word] if width(indent + word.lstrip(" ")) <= columns else _PIECE.findall(word):
            if lines[-1] and width(lines[-1] + piece) > columns:
                lines.append(indent + piece.lstrip(" "))
            else:
                lines[-1] += piece
    return lines


def say(text: str, *, err: bool = False, **style: Any) -> None:
    lines = "\n".join(wrapped(printable(text), room()))
    click.echo(click.style(lines, **style) if style else lines, err=err)


def shortened(name: str) -> str:
    """To a third of a line. The middle goes, since names often differ only at the end."""
    name, most = printable(name), max(room() // 3, _SHORTEST_NAME)
    if width(name) <= most:
        return name
    head, tail = name[: len(name) // 2], name[len(name) // 2 :]
    while width(head + tail) >= most:
        head, tail = (head[:-1], tail) if width(head) > width(tail) else (head, tail[1:])
    return f"{head}…{tail}"


def blocks(rows: Rows, *, titles: int = 1, repeated: int = 1) -> list[list[str]]:
    """A table cut between its columns into blocks that fit. Each block begins with the first `repeated` columns."""
    spans = [max(map(width, column)) + _GAP for column in zip(*rows, strict=True)]
    free = room() + _GAP - sum(spans[:repeated])
    places = range(repeated, len(spans))
    groups = _packed(places, spans, free, len(spans))
    # Even blocks read better than full ones with a stub at the end.
    even = _packed(places, spans, free, -(-len(places) // len(groups)))
    return [
        aligned([[*row[:repeated], *(row[place] for place in group)] for row in rows], gap=_GAP, titles=titles)
        for group in (even if len(even) == len(groups) else groups)
    ]


def _packed(places: range, spans: list[int], free: int, most: int) -> list[list[int]]:
    groups: list[list[int]] = [[]]
    for place in places:
        last = groups[-1]
        if last and (len(last) == most or sum(spans[other] for other in last) + spans[place] > free):
            groups.append([])
        groups[-1].append(place)
    return groups


def show_blocks(table: list[list[str]]) -> None:
    for number, (head, *body) in enumerate(table):
        if number:
            click.echo()
        click.secho(head.rstrip(), bold=True)
        for line in body:
            click.echo(line.rstrip())


def show_table(rows: Rows) -> None:
    """The first row holds the headings, and the first column the names."""
    show_blocks(blocks([[shortened(name), *map(printable, cells)] for name, *cells in rows]))


def show_lines(lines: Iterable[str], *, titles: int = 1, repeated: int = 1) -> None:
    """Sentences among tables that are already aligned, which shows in their lines' equal width."""
    for size, group in groupby(map(printable, lines), key=width):
        alike = list(group)
        rows = [re.split(r"(?<=\S) {2,}", line if titles else line.lstrip()) for line in alike]
        if size > room() and len(rows) > 1 and len(rows[0]) > repeated and len(set(map(len, rows))) == 1:
            named = [[shortened(row[0]), *row[1:]] for row in rows] if titles else rows
            show_blocks(blocks(named, titles=titles, repeated=repeated))
            continue
        for line in alike:
            say(line)
