"""Text in columns. rich's own tables take longer to load and draw than a small run's iterations do."""

from collections.abc import Sequence


def width(text: str) -> int:
    """In a terminal's cells, of which some letters take two."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def aligned(rows: Sequence[Sequence[str]], *, gap: int = 2, titles: int = 1) -> list[str]:
    """The first `titles` columns are set to the left, and the others to the right."""
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, cell: str) -> str:
        padding = " " * (widths[place] - width(cell))
        return cell + padding if place < titles else padding + cell

    return [(" " * gap).join(padded(place, cell) for place, cell in enumerate(row)) for row in rows]
