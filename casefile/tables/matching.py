"""Whether a header or a cell is the one that a case file names."""

import re
import unicodedata

from .spec import Label

_SPACING = re.compile("[ _]")


def folded(text: str) -> str:
    """Return the text in lower case, with its letters and spaces in one form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def has_label(cell: str, wanted: Label) -> bool:
    """Return whether the cell holds this text, in any letter case, or this number."""
    if isinstance(wanted, str):
        return folded(cell) == folded(wanted)
    try:
        return float(cell.replace(",", ".")) == wanted
    except ValueError:
        return False


def columns_named(row: list[str], name: str) -> list[int]:
    """Return the columns with this name: exactly, or else in any letter case, before a bracket, or without spaces."""
    wanted = folded(name)
    cells = [folded(cell).removeprefix("# ") for cell in row]
    return (
        [column for column, cell in enumerate(row) if cell == name]
        or [column for column, cell in enumerate(cells) if cell == wanted]
        or [column for column, cell in enumerate(cells) if re.split(r" ?[\[(]", cell)[0] == wanted]
        or [column for column, cell in enumerate(cells) if _SPACING.sub("", cell) == _SPACING.sub("", wanted) != ""]
    )
