"""The literal matrices of a MATLAB file, read without running it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import CaseError

_TOKEN = re.compile(
    r"""
      (?P<skip> [^\S\n]+ | [%\#].* | \.\.\..*\n? )
    | (?P<token> (?<![\w)\]}.']) '(?:[^'\n]|'')*+' | "(?:[^"\n]|"")*+"
               | (?:[^\s%\#'",;=()\[\]{}.] | \.(?!\.\.))++ | [\s\S] )
    """,
    re.VERBOSE,
)
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_HARMLESS = ("end", "endfunction", "define_constants")
_KEYWORDS = ("if", "for", "while", "switch", "try", "parfor", "function")

Token = tuple[str, int]


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def read_literals(text: str, path: Path, fields: Collection[str]) -> dict[str, list[Row]]:
    """The named fields of the case's struct. Code that could change one of them is refused."""
    struct = "mpc"
    found: dict[str, list[Row]] = {}
    for number, statement in enumerate(_statements(text, path)):
        words = [word for word, _ in statement]
        if words[0] == "function" and number == 0:
            outputs = [word for word in words[1 : words.index("=")] if word.isidentifier()] if "=" in words else []
            # Version 1 of the format returns bare matrices.
            struct = outputs[0] if len(outputs) == 1 else "" if outputs else struct
            continue
        if words == ["return"]:
            break
        if len(words) == 1 and words[0] in _HARMLESS:
            continue
        watched = {f"{struct}.{field}" if struct else field: field for field in fields}
        if words[0] in watched and (rows := _literal(statement[1:])) is not None:
            found[watched[words[0]]] = rows
            continue
        targets = words[: words.index("=")] if "=" in words else []
        if not targets or words[0] in _KEYWORDS or any(t in watched or t.rstrip(".") == struct for t in targets):
            shown = text.split("\n")[statement[0][1] - 1].strip()[:60]
            cause = (
                f"{shown!r} is not plain case data, and code that could change the case is not run; "
                "in MATLAB or Octave, write the data out with savecase('plain.m', loadcase(...)) and import that"
            )
            raise CaseError.at(path, f"line {statement[0][1]}", cause)
    return found


def unquoted(cell: str) -> str:
    quote = cell[0]
    return cell[1:-1].replace(quote * 2, quote) if quote in "'\"" else cell


def _statements(text: str, path: Path) -> Iterator[list[Token]]:
    statement: list[Token] = []
    opened: list[Token] = []
    line = 1
    for match in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        word = match[0]
        if match.lastgroup == "token":
            if word in _OPENING:
                opened.append((word, line))
            elif word in _CLOSING and not (opened and opened.pop()[0] == _OPENING[_CLOSING.index(word)]):
                raise CaseError.at(path, f"line {line}", f"{word!r} matches no opening bracket")
            if opened or word not in ("\n", ";", ","):
                statement.append((word, line))
            elif statement:
                yield statement
                statement = []
        line += word.endswith("\n")
    if opened:
        raise CaseError.at(path, f"line {opened[0][1]}", f"{opened[0][0]!r} is never closed; is the file cut short?")


def _without_block_comments(text: str) -> str:
    lines = text.split("\n")
    depth = 0
    for index, line in enumerate(lines):
        mark = line.strip()
        depth += mark in ("%{", "#{")
        if depth:
            lines[index] = ""
            depth -= mark in ("%}", "#}")
    return "\n".join(lines)


def _literal(tokens: list[Token]) -> list[Row] | None:
    """The rows of `= [ ... ]` or `= { ... }`, or None for any other statement."""
    if len(tokens) < 3 or (tokens[0][0], tokens[1][0], tokens[-1][0]) not in (("=", "[", "]"), ("=", "{", "}")):
        return None
    rows: list[Row] = []
    row_ended = True
    for word, line in tokens[2:-1]:
        if word in ("[", "]", "{", "}"):
            return None
        if word in ("\n", ";"):
            row_ended = True
        elif word != ",":
            if row_ended:
                rows.append(Row(line, []))
            rows[-1].cells.append(word)
            row_ended = False
    return rows
