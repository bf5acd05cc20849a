"""Finding every unknown, missing or mistyped key of a table, whereas `convert` stops at the first."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from ..casefile.errors import CaseError, did_you_mean
from ..casefile.validation import convert


def key_errors(table: Mapping[str, Any], schema: type, path: Path, prefix: str = "") -> dict[str, list[CaseError]]:
    """Return all the errors of `table` as a `schema`, by the key at fault.

    A key that was probably misspelt gets an empty list, so that it is not also reported as missing. An error in how
    valid keys go together is under "".
    """
    try:
        convert(table, schema, path, prefix)
    except CaseError as error:
        # If every key is valid by itself, the fault lies in how they go together.
        return _errors_by_key(table, schema, path, prefix) or {"": [error]}
    return {}


def with_placeholders(table: Mapping[str, Any], schema: type, faulty: Mapping[str, object]) -> dict[str, Any]:
    """Return the valid keys of `table`, with the placeholder 1 for each required key that is faulty or missing."""
    stand_ins = {field.encode_name: 1 for field in msgspec.structs.fields(schema) if field.required}
    return stand_ins | {key: value for key, value in table.items() if key not in faulty}


def _errors_by_key(table: Mapping[str, Any], schema: type, path: Path, prefix: str) -> dict[str, list[CaseError]]:
    fields = {field.encode_name: field for field in msgspec.structs.fields(schema)}
    found: dict[str, list[CaseError]] = {}
    for key, value in table.items():
        if key in fields:
            if errors := list(_value_errors(key, value, fields[key].type, path, prefix)):
                found[key] = errors
            continue
        choices = schema.keys_beside(table) if hasattr(schema, "keys_beside") else list(fields)
        found[key] = [CaseError.at(path, prefix + key, f"unknown key; {did_you_mean(key, choices)}")]
        found |= {meant: [] for meant in get_close_matches(key.lower(), choices, n=1) if meant not in table}
    for key, field in fields.items():
        if field.required and key not in table:
            found.setdefault(key, [CaseError.at(path, prefix + key, "this key is required")])
    return found


def _value_errors(key: str, value: Any, annotation: Any, path: Path, prefix: str) -> Iterator[CaseError]:
    """Yield the errors in the value of one key, including those in its nested tables."""
    try:
        convert({key: value}, msgspec.defstruct("OneKey", [(key, annotation)]), path, prefix)
    except CaseError as first:
        inner = [
            error
            for location, table, schema in _nested_tables(key, value, inspect.type_info(annotation))
            for errors in key_errors(table, schema, path, f"{prefix}{location}.").values()
            for error in errors
        ]
        # A single error is worded best from outside, where its whole location is known.
        yield from inner if len(inner) > 1 else [first]


def _nested_tables(location: str, value: Any, kind: inspect.Type) -> Iterator[tuple[str, dict[str, Any], type]]:
    """Yield the location, contents and schema of each table that `value` is or lists."""
    if isinstance(kind, inspect.UnionType):
        for alternative in kind.types:
            yield from _nested_tables(location, value, alternative)
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        yield location, value, kind.cls
    elif isinstance(kind, inspect.ListType) and isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _nested_tables(f"{location}[{number}]", item, kind.item_type)
