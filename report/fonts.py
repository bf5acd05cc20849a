"""Letters that matplotlib's own font lacks, such as Chinese, Japanese and Korean ones."""

import re
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from ..casefile.errors import listing

# It claims every letter, and draws each as a box.
_BOX_FONT = "lastresort"


def foreign_letters(figure: Figure) -> set[str]:
    """Those in the figure that the default font cannot draw."""
    letters = {letter for text in _texts(figure) for letter in text.get_text() if letter.isprintable()}
    return letters - _drawn_by(font_manager.findfont(font_manager.FontProperties()), letters)


def make_legible(figure: Figure) -> str | None:
    """Fall back on installed fonts, and put stand-ins where none will do. Returns what to tell the user of those."""
    if not (foreign := foreign_letters(figure)):
        return None
    families, missing = _fallbacks(foreign)
    stand_ins = _replace(figure, missing) if missing else {}
    for text in _texts(figure):
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if not stand_ins:
        return None
    return (
        f"no installed font can draw some text, so the picture shows "
        f"{listing([f'{stand_in} for {text}' for text, stand_in in stand_ins.items()])}; install a font that has it "
        "(for Chinese, Japanese or Korean, Noto Sans CJK: apt install fonts-noto-cjk), or use SVG, as the page does"
    )


def _texts(figure: Figure) -> list[Text]:
    # A tick's label has no text until it is asked for.
    for axes in figure.axes:
        axes.get_xticklabels()
        axes.get_yticklabels()
    return figure.findobj(Text)


def _drawn_by(font_file: str, letters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _fallbacks(letters: set[str]) -> tuple[list[str], set[str]]:
    """The families that draw some of the letters, and the letters that none draws."""
    fonts = font_manager.fontManager
    # matplotlib keeps its list of fonts on disk, and never notices one that is installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fonts.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            fonts.addfont(path)
    families, missing = [], set(letters)
    for font in sorted(fonts.ttflist, key=lambda font: ("Sans" not in font.name, font.name, font.fname)):
        if not missing:
            break
        if _BOX_FONT not in font.name.replace(" ", "").lower() and _drawn_by(font.fname, missing):
            # Only a family's regular face counts, since that is the one that draws.
            regular = fonts.findfont(font_manager.FontProperties(family=[font.name]))
            if found := _drawn_by(regular, missing):
                families.append(font.name)
                missing -= found
    return families, missing


def _replace(figure: Figure, missing: set[str]) -> dict[str, str]:
    """Each stretch of missing letters gets a number, which is the same wherever it occurs."""
    stand_ins: dict[str, str] = {}
    stretch = re.compile(f"[{re.escape(''.join(missing))}]+")

    def legible(text: Text) -> str:
        return stretch.sub(
            lambda found: stand_ins.setdefault(found[0], f"[text {len(stand_ins) + 1}]"), text.get_text()
        )

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        # Its formatter would put the old text back.
        labels, places = axis.get_majorticklabels(), axis.get_majorticklocs()
        if isinstance(axis.get_major_locator(), FixedLocator) and len(labels) == len(places):
            axis.set_ticks(places, [legible(text) for text in labels])
    for text in _texts(figure):
        text.set_text(legible(text))
    return stand_ins
