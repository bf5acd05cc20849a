"""Fallback fonts for the characters that matplotlib's own font lacks, such as Chinese, Japanese and Korean ones."""

import re
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from ..casefile.errors import format_list

# This font claims every character, and draws each as a box.
_BOX_FONT = "lastresort"


def missing_glyphs(figure: Figure) -> set[str]:
    """Return the characters in a figure that the default font cannot draw."""
    letters = {letter for text in _texts(figure) for letter in text.get_text() if letter.isprintable()}
    return letters - _supported_by(font_manager.findfont(font_manager.FontProperties()), letters)


def apply_fallback_fonts(figure: Figure) -> str | None:
    """Give a figure's text installed fonts that can draw it, and put placeholders where no font can.

    Returns a warning that explains the placeholders, if there are any.
    """
    if not (undrawable := missing_glyphs(figure)):
        return None
    families, missing = _find_fallback_fonts(undrawable)
    placeholders = _insert_placeholders(figure, missing) if missing else {}
    for text in _texts(figure):
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if not placeholders:
        return None
    return (
        f"no installed font can draw some text, so the picture shows "
        f"{format_list([f'{label} for {text}' for text, label in placeholders.items()])}; install a font that has it "
        "(for Chinese, Japanese or Korean, Noto Sans CJK: apt install fonts-noto-cjk), or use SVG, as the page does"
    )


def _texts(figure: Figure) -> list[Text]:
    # A tick's label has no text until it is asked for.
    for axes in figure.axes:
        axes.get_xticklabels()
        axes.get_yticklabels()
    return figure.findobj(Text)


def _supported_by(font_file: str, letters: set[str]) -> set[str]:
    """Return those of `letters` that the font can draw."""
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _find_fallback_fonts(letters: set[str]) -> tuple[list[str], set[str]]:
    """Return the font families that draw some of `letters`, and the letters that no family draws."""
    fonts = font_manager.fontManager
    # matplotlib keeps its list of fonts on disk, and never notices one that is installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fonts.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            fonts.addfont(path)
    families, missing = [], set(letters)
    for font in sorted(fonts.ttflist, key=lambda font: ("Sans" not in font.name, font.name, font.fname)):
        if not missing:
            break
        if _BOX_FONT not in font.name.replace(" ", "").lower() and _supported_by(font.fname, missing):
            # Only a family's regular face counts, since that is the one that draws.
            regular = fonts.findfont(font_manager.FontProperties(family=[font.name]))
            if found := _supported_by(regular, missing):
                families.append(font.name)
                missing -= found
    return families, missing


def _insert_placeholders(figure: Figure, missing: set[str]) -> dict[str, str]:
    """Replace each run of `missing` characters by a numbered placeholder, and return the placeholder of each run."""
    placeholders: dict[str, str] = {}
    missing_run = re.compile(f"[{re.escape(''.join(missing))}]+")

    def placeholder(match: re.Match[str]) -> str:
        return placeholders.setdefault(match[0], f"[text {len(placeholders) + 1}]")

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        # Fixed ticks must be set again, or their formatter would put the old text back.
        labels, positions = axis.get_majorticklabels(), axis.get_majorticklocs()
        if isinstance(axis.get_major_locator(), FixedLocator) and len(labels) == len(positions):
            axis.set_ticks(positions, [missing_run.sub(placeholder, text.get_text()) for text in labels])
    for text in _texts(figure):
        text.set_text(missing_run.sub(placeholder, text.get_text()))
    return placeholders
