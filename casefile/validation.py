"""Turning parsed TOML into typed records, with messages that name the key."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, TypeVar

import msgspec

from .errors import CaseError, did_you_mean
from .limits import MAX_MAGNITUDE

T = TypeVar("T")

_PLAIN_WORDS = {
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    "`null`": "nothing",
}


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table of a file that users write."""


class InvalidKey(ValueError):
    """What a record's `__post_init__` raises to have `convert` name one of its keys."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key, self.cause = key, cause


class Versioned(msgspec.Struct):
    """Enough of a stored file to tell which release can read the rest."""

    format: int


def require_format(found: object, known: int, file: object) -> None:
    if found != known:
        raise CaseError.at(file, "format", f"this release reads format {known}, not {found!r}")


def convert(data: Mapping[str, Any], shape: type[T], file: object, prefix: str = "") -> T:
    """`prefix` is the key under which `data` stands in `file`, with its final dot."""
    data = plain_data(data, file, prefix)
    try:
        return msgspec.convert(data, shape)
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$")
        steps = [int(index) if index else key for key, index in re.findall(r"\.(\w+)|\[(\d+)\]", path)]
        unknown = re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL)
        missing = re.fullmatch(r"Object missing required field `(.*)`", cause)
        if isinstance(fault := error.__cause__, InvalidKey):
            cause = fault.cause
            steps.append(fault.key)
        elif unknown:
            cause = f"unknown key; {did_you_mean(unknown[1], _choices_at(shape, steps, data))}"
            steps.append(unknown[1])
        elif missing:
            cause = "this key is required"
            steps.append(missing[1])
        elif invalid := re.fullmatch(r"Invalid enum value (.*)", cause):
            hint = did_you_mean(invalid[1].strip("'"), _choices_at(shape, steps, data))
            cause = f"cannot be {invalid[1]}; {hint}"
        else:
            cause = re.sub(r"`[\w |]+`", _in_plain_words, cause[0].lower() + cause[1:])
        from msgspec.inspect import FloatType

        holds_number = any(isinstance(kind, FloatType) for kind in _types_at(shape, steps))
        raise CaseError.at(file, prefix + _place(steps, holds_number=holds_number), cause) from None


def plain_data(value: Any, file: object, prefix: str = "", steps: tuple[str | int, ...] = ()) -> Any:
    """The same data in built-in types, with every number finite. Cases built in code may hold arrays and paths."""
    if isinstance(value, str | bool) or value is None:
        return value
    if hasattr(value, "tolist"):
        return plain_data(value.tolist(), file, prefix, steps)
    if isinstance(value, int | float):
        if -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
            return value
        finite = isinstance(value, int) or math.isfinite(value)
        cause = f"must lie within ±{MAX_MAGNITUDE:g}" if finite else f"must be a finite number, not {value}"
        raise CaseError.at(file, prefix + _place(steps, holds_number=True), cause)
    if len(steps) > 20:
        raise CaseError.at(file, prefix + _place(steps[:3]), "is nested too deeply")
    if isinstance(value, Mapping):
        return {key: plain_data(item, file, prefix, (*steps, key)) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain_data(item, file, prefix, (*steps, index)) for index, item in enumerate(value)]
    return value.isoformat() if isinstance(value, date) else str(value)


def _in_plain_words(types: re.Match[str]) -> str:
    names = [name for name in types[0].strip("`").split(" | ") if name != "null"] or ["null"]
    return " or ".join(_PLAIN_WORDS.get(f"`{name}`", name) for name in names)


def _place(steps: Sequence[str | int], *, holds_number: bool = False) -> str:
    """Such as `cost.linear, slot 3` or `farms[2].capacity`. Users count from 1."""
    place = ""
    for depth, (before, step) in enumerate(zip(("", *steps), steps, strict=False), start=1):
        if isinstance(step, str):
            place += f".{step}" if place else step
        elif holds_number and depth == len(steps) and (isinstance(before, str) or "samples" in steps):
            place += f", slot {step + 1}"
        else:
            place += f"[{step + 1}]"
    return place


def _types_at(shape: type, steps: Sequence[str | int]) -> list[Any]:
    """What a place may hold, as msgspec describes it."""
    from msgspec import inspect

    def alternatives(kind: inspect.Type) -> list[inspect.Type]:
        return list(kind.types) if isinstance(kind, inspect.UnionType) else [kind]

    kinds = [inspect.type_info(shape)]
    for step in steps:
        if isinstance(step, int):
            inner = [kind.item_type for kind in kinds if isinstance(kind, inspect.CollectionType)]
        else:
            records = [kind for kind in kinds if isinstance(kind, inspect.StructType)]
            inner = [field.type for record in records for field in record.fields if field.encode_name == step]
        kinds = [alternative for kind in inner for alternative in alternatives(kind)]
    return kinds


def _choices_at(shape: type, steps: list[str | int], data: Any) -> list[str]:
    """The keys or the words that are allowed at a place. A record of several forms narrows them by `keys_beside`."""
    from msgspec import inspect

    def keys_of(record: inspect.StructType) -> list[str]:
        narrowed = getattr(record.cls, "keys_beside", None)
        return narrowed(data) if narrowed else [field.encode_name for field in record.fields]

    kinds = _types_at(shape, steps)
    for step in steps:
        data = data[step]
    keys = [key for kind in kinds if isinstance(kind, inspect.StructType) for key in keys_of(kind)]
    return keys + [str(value) for kind in kinds if isinstance(kind, inspect.LiteralType) for value in kind.values]
