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

_MAX_DEPTH = 20
_PLAIN_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
    "null": "nothing",
}


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The base class of a table in a file that users write. Unknown keys are refused."""


class InvalidKey(ValueError):
    """The error that a record's `__post_init__` raises, so that `convert` names one of the record's keys."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


class Versioned(msgspec.Struct):
    """The one field of a stored file that tells which release can read the rest."""

    format: int


def require_format(found: object, known: int, file: object) -> None:
    """Raise CaseError unless the `format` that was found in a file is the one that this release reads."""
    if found != known:
        raise CaseError.at(file, "format", f"this release reads format {known}, not {found!r}")


def convert(data: Mapping[str, Any], shape: type[T], file: object, prefix: str = "") -> T:
    """Return `data` as a record of type `shape`, or raise CaseError with msgspec's complaint in plain words.

    `prefix` is the key under which `data` stands in `file`, with its final dot.
    """
    data = plain_data(data, file, prefix)
    try:
        return msgspec.convert(data, shape)
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$")
        key_path = [int(index) if index else key for key, index in re.findall(r"\.(\w+)|\[(\d+)\]", path)]
        unknown = re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL)
        missing = re.fullmatch(r"Object missing required field `(.*)`", cause)
        if isinstance(error.__cause__, InvalidKey):
            cause = str(error.__cause__)
            key_path.append(error.__cause__.key)
        elif unknown:
            cause = f"unknown key; {did_you_mean(unknown[1], _choices_at(shape, key_path, data))}"
            key_path.append(unknown[1])
        elif missing:
            cause = "this key is required"
            key_path.append(missing[1])
        elif invalid := re.fullmatch(r"Invalid enum value (.*)", cause):
            hint = did_you_mean(invalid[1].strip("'"), _choices_at(shape, key_path, data))
            cause = f"cannot be {invalid[1]}; {hint}"
        else:
            cause = re.sub(r"`[\w |]+`", _in_plain_words, cause[0].lower() + cause[1:])
        from msgspec.inspect import FloatType

        holds_number = any(isinstance(kind, FloatType) for kind in _types_at(shape, key_path))
        raise CaseError.at(file, prefix + _location(key_path, holds_number=holds_number), cause) from None


def plain_data(value: Any, file: object, prefix: str = "", key_path: tuple[str | int, ...] = ()) -> Any:
    """Return the same data in built-in types, and refuse any number that is not finite or is too large.

    Cases that are built in code may hold arrays, dates and paths. Keys whose value is None are left out. `key_path`
    holds the keys and indices that led to `value`.
    """
    if isinstance(value, str | bool) or value is None:
        return value
    if hasattr(value, "tolist"):
        return plain_data(value.tolist(), file, prefix, key_path)
    if isinstance(value, int | float):
        if -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
            return value
        finite = isinstance(value, int) or math.isfinite(value)
        cause = f"must lie within ±{MAX_MAGNITUDE:g}" if finite else f"must be a finite number, not {value}"
        raise CaseError.at(file, prefix + _location(key_path, holds_number=True), cause)
    if len(key_path) > _MAX_DEPTH:
        raise CaseError.at(file, prefix + _location(key_path[:3]), "is nested too deeply")
    if isinstance(value, Mapping):
        given = ((key, item) for key, item in value.items() if item is not None)
        return {key: plain_data(item, file, prefix, (*key_path, key)) for key, item in given}
    if isinstance(value, list | tuple | range):
        return [plain_data(item, file, prefix, (*key_path, index)) for index, item in enumerate(value)]
    return value.isoformat() if isinstance(value, date) else str(value)


def _in_plain_words(types: re.Match[str]) -> str:
    """Return msgspec's name for some types, such as `float | array`, as "a number or a list"."""
    names = [name for name in types[0].strip("`").split(" | ") if name != "null"] or ["null"]
    return " or ".join(_PLAIN_WORDS.get(name, name) for name in names)


def _location(key_path: Sequence[str | int], *, holds_number: bool = False) -> str:
    """Return a key path in words, such as `cost.linear, slot 3` or `farms[2].capacity`. Users count from 1."""
    place = ""
    for depth, (before, step) in enumerate(zip(("", *key_path), key_path, strict=False), start=1):
        if isinstance(step, str):
            place += f".{step}" if place else step
        elif holds_number and depth == len(key_path) and (isinstance(before, str) or "samples" in key_path):
            place += f", slot {step + 1}"
        else:
            place += f"[{step + 1}]"
    return place


def _types_at(shape: type, key_path: Sequence[str | int]) -> list[Any]:
    """Return the types that are allowed at a key path, as msgspec describes them."""
    from msgspec import inspect

    def alternatives(kind: inspect.Type) -> list[inspect.Type]:
        return list(kind.types) if isinstance(kind, inspect.UnionType) else [kind]

    kinds = [inspect.type_info(shape)]
    for step in key_path:
        if isinstance(step, int):
            inner = [kind.item_type for kind in kinds if isinstance(kind, inspect.CollectionType)]
        else:
            records = [kind for kind in kinds if isinstance(kind, inspect.StructType)]
            inner = [field.type for record in records for field in record.fields if field.encode_name == step]
        kinds = [alternative for kind in inner for alternative in alternatives(kind)]
    return kinds


def _choices_at(shape: type, key_path: list[str | int], data: Any) -> list[str]:
    """Return the keys or words that are allowed at a key path. A record may narrow its keys by `keys_beside`."""
    from msgspec import inspect

    def keys_of(record: inspect.StructType) -> list[str]:
        narrowed = getattr(record.cls, "keys_beside", None)
        return narrowed(data) if narrowed else [field.encode_name for field in record.fields]

    kinds = _types_at(shape, key_path)
    for step in key_path:
        data = data[step]
    keys = [key for kind in kinds if isinstance(kind, inspect.StructType) for key in keys_of(kind)]
    return keys + [str(value) for kind in kinds if isinstance(kind, inspect.LiteralType) for value in kind.values]
