"""Warnings and hints for tables with several columns of usage, such as tariff registers, or import and export."""

import re
from collections.abc import Sequence

import numpy as np

from ..data_frame import Frame
from ..number_parsing import is_number
from ..spec import TimedFile
from ..table import as_toml, normalised
from ..timestamps.time_columns import words
from .header_units import parse_unit

_EXPORT = re.compile(
    r"export|feed.?in\b|fed.?in\b|inject|generat|produc|return|surplus|to.grid|einspeis|erzeug|teruglever|\b2\.8\.\d"
)
_IMPORT = re.compile(r"import|consum|usage|from.grid|bezug|verbrauch|verbruik|\b1\.8\.\d")
_TARIFF_WORDS = {"peak", "offpeak", "off", "on", "shoulder", "day", "night", "high", "low", "normal", "t", "ht", "nt"}
_OTHER_UNIT = re.compile(r"[(\[] ?([$€£]|eur|usd|gbp|aud|[km]?va(r|h|rh)?|m3|therms?|ccf) ?[)\]]")
_MAX_COLUMNS_COMPARED = 50


def is_export(name: str) -> bool:
    """Return whether a header or a label is that of energy which is generated or leaves the site."""
    return bool(_EXPORT.search(normalised(name)))


def are_opposed(name: str, other: str) -> bool:
    """Return whether only one of two names is of energy that leaves the site, so that their sum means nothing."""
    return is_export(name) != is_export(other)


def sibling_column_hint(frame: Frame, columns: Sequence[int], row: int) -> str | None:
    """Return advice on an empty cell, if another column has values just where this one has none."""
    empty = frame.is_empty(columns)
    if not empty[row] or empty.sum() < 2 or empty.all():
        return None
    for other in range(len(frame.names)):
        if not is_number(frame.body.cell(row, other)) or not (frame.is_empty([other]) != empty).all():
            continue
        if _may_be_added(frame.names[columns[0]], frame.names[other]):
            return f"{frame.label(other)} has values at just those times; {_adding_hint(frame, columns, other)}"
    return None


def empty_cell_warnings(frame: Frame, columns: Sequence[int], spec: TimedFile) -> list[str]:
    """Return a warning if `fill` makes up values that another column holds."""
    hint = spec.fill and sibling_column_hint(frame, columns, int(frame.is_empty(columns).argmax()))
    return [f"empty cells of {frame.label(*columns)} in {frame.body.name} are filled in, but {hint}"] if hint else []


def column_warnings(frame: Frame, columns: Sequence[int], values: np.ndarray, spec: TimedFile) -> list[str]:
    """Return warnings that the chosen columns are not the whole usage, or not only usage. `values` is by row."""
    names = [frame.names[column] for column in columns]
    outward = [column for column in columns if is_export(frame.names[column])]
    inward = [c for c in columns if c not in outward and _IMPORT.search(normalised(frame.names[c]))]
    # Exports that are written as negative numbers add up to the net flow.
    if inward and outward and (frame.numbers(outward[0], spec).values > 0).any():
        cause = f"{frame.full_label(outward[0])} is added to {frame.label(inward[0])}"
        return [f"{cause}, though it flows the other way; take it out of `column`"]
    chosen = frame.full_label(*columns)
    if _OTHER_UNIT.search(normalised(names[0])):
        for other, name in enumerate(frame.names):
            if other not in columns and _stem(name) == _stem(names[0]) and (unit := parse_unit(name)):
                return [f"{chosen} is not in {unit.text}, unlike {frame.label(other)}; {_choosing_hint(frame, other)}"]
    is_used = np.nan_to_num(values) != 0
    if spec.values == "meter" or is_used.all() or frame.groups:
        return []
    alike = [c for c, name in enumerate(frame.names) if c not in columns and _is_same_usage(names[0], name)]
    for other in alike[:_MAX_COLUMNS_COMPARED]:
        has_values = np.nan_to_num(frame.numbers(other, spec).values) != 0
        if not is_used.any() and has_values.any():
            return [f"{chosen} is 0 or empty throughout, unlike {frame.label(other)}; {_choosing_hint(frame, other)}"]
        if has_values.sum() > 1 and not (has_values & is_used).any() and (values[has_values] == 0).all():
            return [f"{chosen} is 0 whenever {frame.label(other)} is not; {_adding_hint(frame, columns, other)}"]
    return []


def _stem(name: str) -> str:
    """Return a header without the unit in brackets at its end."""
    return re.split(r" ?[(\[]", normalised(name))[0]


def _may_be_added(name: str, other: str) -> bool:
    """Return whether two headers are of one unit and one direction of flow, so that a sum makes sense."""
    unit = parse_unit(name)
    other_unit = parse_unit(other)
    if unit and other_unit and unit[1:] != other_unit[1:]:
        return False
    if bool(_OTHER_UNIT.search(normalised(name))) != bool(_OTHER_UNIT.search(normalised(other))):
        return False
    return not are_opposed(name, other)


def _is_same_usage(name: str, other: str) -> bool:
    """Return whether two headers are the same but for a tariff period, as those of a meter's registers are."""
    if not name or not _may_be_added(name, other):
        return False
    if normalised(name) == normalised(other):
        return True
    own = set(words(name))
    others = set(words(other))
    is_usage = bool(_IMPORT.search(normalised(name)) or parse_unit(name))
    return is_usage and own - _TARIFF_WORDS == others - _TARIFF_WORDS and bool((own | others) & _TARIFF_WORDS)


def _choosing_hint(frame: Frame, other: int) -> str:
    return f"if that is the one, set column = {as_toml(frame.key(other))}"


def _adding_hint(frame: Frame, columns: Sequence[int], other: int) -> str:
    return f"to add them up, set column = {as_toml([frame.key(column) for column in (*columns, other)])}"
