"""Aligning text in columns. The tables of rich take longer to load and draw than a small run takes to solve."""

from collections.abc import Sequence


def width(text: str) -> int:
    """Return the width of text in a terminal's cells, of which some characters take two."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def align_columns(rows: Sequence[Sequence[str]], *, gap: int = 2, titles: int = 1) -> list[str]:
    """Return rows as lines, with `gap` spaces between columns. The first `titles` align left, the others right."""
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]

    def padded(index: int, cell: str) -> str:
        padding = " " * (widths[index] - width(cell))
        return cell + padding if index < titles else padding + cell

    return [(" " * gap).join(padded(index, cell) for index, cell in enumerate(row)) for row in rows]
