"""Every unknown, missing or mistyped key of a table, where `convert` stops at the first."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from ..casefile.errors import CaseError, did_you_mean
from ..casefile.validation import convert


def key_errors(table: Mapping[str, Any], shape: type, path: Path, prefix: str = "") -> dict[str, list[CaseError]]:
    """By the key at fault. A misspelt key also puts in doubt the one that was meant, which gets an empty list."""
    try:
        convert(table, shape, path, prefix)
    except CaseError as error:
        # With sound keys, the fault lies in how they go together.
        return _by_key(table, shape, path, prefix) or {"": [error]}
    return {}


def with_stand_ins(table: Mapping[str, Any], shape: type, faulty: Mapping[str, object]) -> dict[str, Any]:
    """The sound keys, and a number for each required one that is not sound."""
    stand_ins = {field.encode_name: 1 for field in msgspec.structs.fields(shape) if field.required}
    return stand_ins | {key: value for key, value in table.items() if key not in faulty}


def _by_key(table: Mapping[str, Any], shape: type, path: Path, prefix: str) -> dict[str, list[CaseError]]:
    fields = {field.encode_name: field for field in msgspec.structs.fields(shape)}
    found: dict[str, list[CaseError]] = {}
    for key, value in table.items():
        if key in fields:
            if errors := list(_value_errors(key, value, fields[key].type, path, prefix)):
                found[key] = errors
            continue
        choices = shape.keys_beside(table) if hasattr(shape, "keys_beside") else list(fields)
        found[key] = [CaseError.at(path, prefix + key, f"unknown key; {did_you_mean(key, choices)}")]
        found |= {meant: [] for meant in get_close_matches(key.lower(), choices, n=1) if meant not in table}
    for key, field in fields.items():
        if field.required and key not in table:
            found.setdefault(key, [CaseError.at(path, prefix + key, "this key is required")])
    return found


def _value_errors(key: str, value: Any, annotation: Any, path: Path, prefix: str) -> Iterator[CaseError]:
    try:
        convert({key: value}, msgspec.defstruct("OneKey", [(key, annotation)]), path, prefix)
    except CaseError as first:
        inner = [
            error
            for place, table, shape in _tables_in(key, value, inspect.type_info(annotation))
            for errors in key_errors(table, shape, path, f"{prefix}{place}.").values()
            for error in errors
        ]
        # A single error is worded best from outside, where its whole place is known.
        yield from inner if len(inner) > 1 else [first]


def _tables_in(place: str, value: Any, kind: inspect.Type) -> Iterator[tuple[str, dict[str, Any], type]]:
    if isinstance(kind, inspect.UnionType):
        for alternative in kind.types:
            yield from _tables_in(place, value, alternative)
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        yield place, value, kind.cls
    elif isinstance(kind, inspect.ListType) and isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _tables_in(f"{place}[{number}]", item, kind.item_type)
