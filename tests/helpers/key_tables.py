"""The docs' tables of keys, made from the records that read them. Run this file to bring the docs up to date."""

import ast
import re
from inspect import getsource
from itertools import pairwise

import microdispatch.agents.devices  # noqa: F401
from manual import ROOT
from microdispatch.agents.kinds import KINDS
from microdispatch.casefile.series.spec import SeriesTable
from microdispatch.casefile.validation import Record
from msgspec import inspect

MARKED_TABLE = re.compile(r"<!-- keys of (\w+) -->\n(?:\|.*\n)*")


def within(kind):
    yield kind
    inner = [*getattr(kind, "types", ()), getattr(kind, "type", None), getattr(kind, "item_type", None)]
    for each in filter(None, inner):
        yield from within(each)


def records():
    """Every record in an LC's file, by name."""
    found, left = {}, [kind.spec for kind in KINDS.values()]
    while left:
        record = left.pop()
        if issubclass(record, Record) and record is not Record and record.__name__ not in found:
            found[record.__name__] = record
            kinds = [kind for field in inspect.type_info(record).fields for kind in within(field.type)]
            left += [record.__base__, *(kind.cls for kind in kinds if isinstance(kind, inspect.StructType))]
    return found


def descriptions(record):
    """The unit, the meaning and the words for the default that stand under each of its own keys."""
    for key, text in pairwise(ast.parse(getsource(record)).body[0].body):
        if isinstance(key, ast.AnnAssign):
            line = " ".join(text.value.value.split()).replace("|", "\\|")
            yield key.target.id, *re.fullmatch(r"(?:\[([^\]]*)\] )?(.*?)(?:\. Default: (.*))?", line).groups()


def shown(field):
    if field.required:
        return "required"
    if isinstance(field.default, bool):
        return str(field.default).lower()
    if isinstance(field.default, int | float):
        return f"{field.default:,g}"
    return f'`"{field.default}"`' if isinstance(field.default, str) and field.default else "none"


def table(record):
    lines = [f"<!-- keys of {record.__name__} -->", "| key | unit | default | meaning |", "| --- | --- | --- | --- |"]
    fields = {field.name: field for field in inspect.type_info(record).fields}
    for name, unit, meaning, default in descriptions(record):
        field = fields.pop(name)
        is_series = any(getattr(kind, "cls", None) is SeriesTable for kind in within(field.type))
        unit = ", ".join(filter(None, [unit, "series" * is_series]))
        lines.append(f"| `{field.encode_name}` | {unit} | {default or shown(field)} | {meaning} |")
    assert set(fields) <= set(record.__base__.__struct_fields__), "a key has no description"
    return "\n".join(lines) + "\n"


def brought_up_to_date(text):
    known = records()
    return MARKED_TABLE.sub(lambda found: table(known[found[1]]), text)


if __name__ == "__main__":
    for path in (ROOT / "docs").rglob("*.md"):
        path.write_text(brought_up_to_date(path.read_text(encoding="utf-8")), encoding="utf-8")
