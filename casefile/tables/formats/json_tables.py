"""Finding the tables in a JSON document.

A table is a list of records, an object of equally long lists, an object keyed by time, a list of numbers or a list of
rows. The document is searched depth first, from its root or from the place that `path` names.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ...errors import CaseError, did_you_mean
from ...limits import MAX_ELEMENTS, MAX_NESTING, MAX_SAMPLE_VALUES
from ..number_parsing import is_number
from ..table import MAX_ROWS, Table, TypedNumber, quoted
from ..timestamps.parsing import parse_numeric_time, parse_timestamp

_BEGINNING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[\]{"]|null|[-\d.eE+]+\s*[,\]]))')
_JSON_NAME = re.compile(r"\.(nd)?jsonl?\b", re.IGNORECASE)
_NOT_SPACE = re.compile(r"\S")
_MAX_TABLES = 100
_TOO_DEEP = f"is nested more deeply than the limit, {MAX_NESTING} levels"
_SHAPES = "a table is a list of records, an object of equally long lists, or an object that maps times to numbers"

Keys = tuple[str, ...]
JsonObject = dict[str, Any]


def is_json(text: str, path: Path) -> bool:
    """Return whether the text is meant as JSON. A CSV file's title may begin with a bracket too."""
    if _JSON_NAME.search(path.name):
        return text.lstrip().startswith(("{", "[", "//", "/*", "```"))
    return bool(_BEGINNING.match(text)) and text.rstrip().endswith(("}", "]"))


def read_json(text: str, path: Path) -> "JsonDocument":
    """Parse JSON, or JSON Lines as a list of records. Numbers keep the digits that they were written with."""
    if text.count("{") + text.count("[") > MAX_ELEMENTS or text.count(",") > MAX_SAMPLE_VALUES:
        cause = f"is over the limit of {MAX_ELEMENTS:,} objects and lists, or {MAX_SAMPLE_VALUES:,} values"
        raise CaseError.at(path, "", cause)

    def as_object(pairs: list[tuple[str, Any]]) -> JsonObject:
        members = dict(pairs)
        if len(members) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise CaseError.at(path, "", f"an object has the key {quoted(key)} twice, so one value would be lost")
        return members

    decoder = json.JSONDecoder(
        parse_float=TypedNumber, parse_int=TypedNumber, parse_constant=str, object_pairs_hook=as_object
    )
    values: list[Any] = []
    end = 0
    try:
        while start := _NOT_SPACE.search(text, end):
            if values and start[0] not in "{[":
                raise json.JSONDecodeError("Extra data", text, start.start())
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise CaseError.at(path, place, f"is not valid JSON: {error.msg.removesuffix(' at')}") from None
    except RecursionError:
        raise CaseError.at(path, "", _TOO_DEEP) from None
    root = values[0] if len(values) == 1 else values
    level = [root]
    for _ in range(MAX_NESTING):
        level = [item for node in level for _, item in _members(node) if not _is_scalar(item)]
    if level:
        raise CaseError.at(path, "", _TOO_DEEP)
    return JsonDocument(path, root)


@dataclass(frozen=True)
class JsonDocument:
    """A parsed JSON file, in which `tables` finds the tables that a case file may mean."""

    path: Path
    root: Any

    def tables(self, dotted_path: str | None) -> list[Table]:
        """Return the table at the path, or else all those below it. With no path, return those of the whole file."""
        keys, node = self._follow(dotted_path or "")
        if dotted_path and (parts := _parts_of_one_list(node)):
            node = list(chain.from_iterable(parts))
        tables: list[Table] = []
        cells = 0
        for table in self._find(node, keys):
            tables.append(table)
            cells += len(table.rows) * len(table.rows[0])
            if len(tables) > _MAX_TABLES or cells > MAX_SAMPLE_VALUES:
                example = f'path = "{tables[0].json_path}"'
                raise self._error(keys, f"has too many tables to search; choose one, as in {example}")
        if not tables:
            raise self._error(keys, f"has no table with data in it; {_SHAPES}")
        return tables

    def _follow(self, dotted_path: str) -> tuple[Keys, Any]:
        """Return the keys of a path and what it leads to. A key may itself have dots in it."""
        rest = re.sub(r"\[(\d+)\]", r".\1", dotted_path).removeprefix("$").strip(".")
        keys: Keys = ()
        node = self.root
        while rest:
            members = dict(_members(node))
            fitting = [key for key in members if f"{rest}.".startswith(f"{key}.")]
            if fitting:
                key = max(fitting, key=len)
                rest = rest[len(key) + 1 :]
            elif isinstance(node, list) and len(node) == 1 and not rest[0].isdigit():
                key = "0"
            else:
                wanted = rest.partition(".")[0]
                hint = did_you_mean(wanted, islice(members, 1000)) if members else "there is nothing below it"
                raise self._error(keys, f"has no {wanted!r}, which `path` names; {hint}")
            keys += (key,)
            node = members[key]
        return keys, node

    def _find(self, node: Any, keys: Keys) -> Iterator[Table]:
        """Yield the tables at or below `node`, which lies at the path `keys`."""
        if _is_scalar(node) or not node:
            return
        table = self._from_object(node, keys) if isinstance(node, dict) else self._from_list(node, keys)
        if table is not None:
            yield table
        if table is None or (isinstance(node, dict) and not _has_times(table)):
            for key, item in _members(node):
                if table is None or not _is_column(item):
                    yield from self._find(item, (*keys, key))

    def _from_list(self, items: list[Any], keys: Keys) -> Table | None:
        """Return the table that a list of records, numbers, [time, value] pairs or rows makes, or else None."""
        name = keys[-1] if keys and not keys[-1].isdigit() else "value"
        if _is_records(items):
            # Some services wrap their answer in a list of one.
            if len(items) == 1 and any(self._find(items[0], (*keys, "0"))):
                return None
            return self._of_records([_flattened(item or {}) for item in items], keys)
        if _is_column(items):
            return self._of_columns({name: items}, keys, has_one_series=True) if _has_number(items) else None
        if not all(map(_is_column, items)):
            return None
        if all(len(item) == 2 for item in items) and _is_time(items[0][0], strictly=True):
            times, values = zip(*items, strict=True)
            return self._of_columns({"time": list(times), _value_header(name): list(values)}, keys, has_one_series=True)
        self._check_size(len(items), 1, keys)
        return replace(self._table([[_cell(value) for value in item] for item in items], keys, 1), is_headed=False)

    def _from_object(self, members: JsonObject, keys: Keys) -> Table | None:
        """Return the table that an object keyed by time, or an object of lists, makes, or else None."""
        first_keys = list(islice(members, 20))
        if 2 * sum(map(_is_time, first_keys)) > len(first_keys):
            values = list(members.values())
            if _is_records(values):
                records = [_flattened(value or {}) | {"time": time} for time, value in members.items()]
                return self._of_records(records, keys)
            if _is_column(values):
                name = _value_header(keys[-1] if keys else "value")
                return self._of_columns({"time": list(members), name: values}, keys, has_one_series=True)
        columns = {key: item for key, item in members.items() if _is_column(item)}
        time_key = next((key for key, item in columns.items() if _is_time(item[0], strictly=True)), None)
        if time_key is None:
            is_table = len(set(map(len, columns.values()))) == 1 and any(map(_has_number, columns.values()))
            return self._of_columns(columns, keys, has_one_series=len(columns) == 1) if is_table else None
        count = len(columns[time_key])
        for key, item in columns.items():
            if len(item) != count and _has_number(item):
                raise self._error(keys, f"{quoted(key)} has {len(item):,} values, but {quoted(time_key)} has {count:,}")
        columns = {key: item for key, item in _flattened(members).items() if _is_column(item) and len(item) == count}
        if len(columns) == 1 and not _has_number(columns[time_key]):
            return None
        return self._of_columns(columns, keys)

    def _of_records(self, records: list[JsonObject], keys: Keys) -> Table | None:
        """Return a table with a column for each key that has a scalar value, or None if no key has one."""
        names = list(dict.fromkeys(key for record in records for key, item in record.items() if _is_scalar(item)))
        self._check_size(len(records), len(names), keys)
        columns = {name: [record.get(name) for record in records] for name in names}
        return self._of_columns(columns, keys) if columns else None

    def _of_columns(self, columns: dict[str, list[Any]], keys: Keys, *, has_one_series: bool = False) -> Table:
        """Return a table of equally long columns, under a header row."""
        self._check_size(max(map(len, columns.values())), len(columns), keys)
        header = [self._header(name, values, keys) for name, values in columns.items()]
        rows = [[_cell(value) for value in row] for row in zip(*columns.values(), strict=True)]
        return replace(self._table([header, *rows], keys, 0), has_one_series=has_one_series)

    def _header(self, name: str, values: list[Any], keys: Keys) -> str:
        """Add the UTC offset or the unit to a column's name, where they stand beside the table as in Open-Meteo's."""
        parent = self.root
        for key in keys[:-1]:
            parent = parent[int(key) if isinstance(parent, list) else key]
        if not keys or not isinstance(parent, dict):
            return name
        if _is_time(values[0], strictly=True):
            offset = _cell(parent.get("utc_offset_seconds"))
            if not re.fullmatch(r"-?\d{1,5}", offset) or isinstance(values[0], TypedNumber):
                return name
            hours, minutes = divmod(abs(int(offset)) // 60, 60)
            return f"{name} (UTC{'-' if int(offset) < 0 else '+'}{hours:02}:{minutes:02})"
        units = parent.get(f"{keys[-1]}_units")
        unit = _cell(units.get(name, "")) if isinstance(units, dict) else ""
        return f"{name} ({unit})" if unit else name

    def _table(self, rows: list[list[str]], keys: Keys, first_number: int) -> Table:
        """Return a table whose rows messages number from `first_number`."""
        numbers = list(range(first_number, first_number + len(rows)))
        # The comma makes the point the decimal mark of numbers in strings, as it is in a CSV file.
        return Table(self.path, rows, numbers, separator=",", json_path=".".join(keys), is_headed=True)

    def _check_size(self, rows: int, columns: int, keys: Keys) -> None:
        if rows > MAX_ROWS or rows * columns > MAX_SAMPLE_VALUES:
            raise self._error(keys, f"is over the limit of {MAX_ROWS:,} records or {MAX_SAMPLE_VALUES:,} values")

    def _error(self, keys: Keys, cause: str) -> CaseError:
        return CaseError.at(self.path, f"path {'.'.join(keys)!r}" if keys else "", cause)


def _members(node: Any) -> Iterator[tuple[str, Any]]:
    """Yield the keys and values of an object, or the indices (as text) and items of a list."""
    if isinstance(node, dict):
        yield from node.items()
    elif isinstance(node, list):
        yield from ((str(index), item) for index, item in enumerate(node))


def _parts_of_one_list(node: Any) -> list[list[Any]]:
    """Return an object's lists of records if all have the same keys, as a list for today and one for tomorrow do."""
    parts = [item for item in node.values() if _is_records(item)] if isinstance(node, dict) else []
    return parts if len({frozenset(part[0] or ()) for part in parts}) == 1 and len(parts) > 1 else []


def _flattened(record: JsonObject, prefix: str = "") -> JsonObject:
    """Return the record with the members of inner objects under dotted names."""
    flat: JsonObject = {}
    for key, item in record.items():
        if isinstance(item, dict):
            flat |= _flattened(item, f"{prefix}{key}.")
        else:
            flat[prefix + key] = item
    return flat


def _is_scalar(node: Any) -> bool:
    return not isinstance(node, dict | list)


def _is_column(node: Any) -> bool:
    """Return whether the node is a list of scalars that is not empty."""
    return isinstance(node, list) and bool(node) and all(map(_is_scalar, node))


def _is_records(node: Any) -> bool:
    """Return whether the node is a list of objects, of which some may be null."""
    return isinstance(node, list) and any(node) and all(item is None or isinstance(item, dict) for item in node)


def _has_number(values: list[Any]) -> bool:
    return any(isinstance(value, str) and is_number(value) for value in values)


def _is_time(value: Any, *, strictly: bool = False) -> bool:
    """Return whether the value is a time. Of numbers, `strictly` takes only Unix time, since others may be data."""
    if not isinstance(value, str):
        return False
    stamp = parse_numeric_time(value)
    return bool(parse_timestamp(value) or (stamp and (stamp.clock.offset == 0 or not strictly)))


def _has_times(table: Table) -> bool:
    return any(_is_time(cell) for cell in table.rows[1])


def _value_header(name: str) -> str:
    """Return the header for a column of values that will stand beside a column headed "time"."""
    return "value" if name == "time" else name


def _cell(value: Any) -> str:
    """Return a JSON value as the text of a cell."""
    if isinstance(value, TypedNumber):
        return value
    if isinstance(value, str):
        # An escape may leave half of a surrogate pair, which no message could print.
        return value.strip().encode(errors="replace").decode()
    return json.dumps(value) if _is_scalar(value) else "[…]"
