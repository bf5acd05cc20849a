"""The matrices of a MATLAB file, read without running it."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import CaseError
from .scaling import Scaling, Workspace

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
NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_KEYWORDS = ("if", "for", "while", "switch", "try", "parfor", "function")

Token = tuple[str, int]


@dataclass(frozen=True)
class MatrixRow:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Matrices:
    """`scalings` says what each statement that was applied to them did."""

    rows: dict[str, list[MatrixRow]]
    scalings: list[str]


def read_matrices(text: str, path: Path, fields: Collection[str], optional: Mapping[str, Collection[int]]) -> Matrices:
    """The named fields of the case's struct. Code that scales columns is applied, and any other change is refused.

    `optional` names more fields, with the columns that matter. One is left out if code could change those columns.
    """
    struct = "mpc"
    found: dict[str, list[MatrixRow]] = {}
    scalings: list[str] = []
    workspace = Workspace()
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
            if words[0] == "define_constants":
                workspace.define_constants()
            continue
        prefix = f"{struct}." if struct else ""
        watched, wanted = ({prefix + field: field for field in group} for group in (fields, optional))
        field = watched.get(words[0]) or wanted.get(words[0])
        if field and (rows := _literal(statement[1:])) is not None:
            found[field] = rows
            continue
        targets = words[: words.index("=")] if "=" in words else []
        expression = words[len(targets) + 1 :]
        scaling = workspace.scaling(targets, expression) if words[0] in watched else None
        if field and scaling and _scale(found.get(field, []), scaling):
            scalings.append(f"line {statement[0][1]}: {_described(field, scaling)}")
            continue
        if not targets or words[0] in _KEYWORDS or any(t in watched or t.rstrip(".") == struct for t in targets):
            shown = text.split("\n")[statement[0][1] - 1].strip()[:60]
            cause = (
                f"{shown!r} is not plain case data, and code that could change the case is not run; "
                "in MATLAB or Octave, write the data out with savecase('plain.m', loadcase(...)) and import that"
            )
            raise CaseError.at(path, f"line {statement[0][1]}", cause)
        for changed in (wanted[target] for target in targets if target in wanted):
            written = workspace.written_columns(targets)
            if written is None or set(written) & set(optional[changed]) or expression == ["[", "]"]:
                found.pop(changed, None)
        workspace.assign(targets, expression)
    return Matrices(found, scalings)


def number_in(cell: str) -> float:
    return float(cell.lower().replace("d", "e"))


def unquoted(cell: str) -> str:
    quote = cell[0]
    return cell[1:-1].replace(quote * 2, quote) if quote in "'\"" else cell


def _scale(rows: list[MatrixRow], scaling: Scaling) -> bool:
    """False if the matrix has no such columns. A cell that is no number stays, to be refused at its own line."""
    if not rows or max(*scaling.targets, *scaling.sources) >= max(len(row.cells) for row in rows):
        return False
    for row in rows:
        before = dict(enumerate(row.cells))
        for target, source in zip(scaling.targets, scaling.sources, strict=True):
            if target in before and NUMBER.fullmatch(before.get(source, "")):
                # Fifteen digits drop the noise of multiplying by a thousandth.
                row.cells[target] = f"{number_in(before[source]) * scaling.factor:.15g}"
    return True


def _described(field: str, scaling: Scaling) -> str:
    def columns(numbers: list[int]) -> str:
        return f"column{'s' * (len(numbers) > 1)} {', '.join(str(number + 1) for number in numbers)}"

    origin = "" if scaling.sources == scaling.targets else f" set to {columns(scaling.sources)}"
    return f"{field} {columns(scaling.targets)}{origin} times {scaling.factor:g}"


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


def _literal(tokens: list[Token]) -> list[MatrixRow] | None:
    """The rows of `= [ ... ]` or `= { ... }`, or None for any other statement."""
    if len(tokens) < 3 or (tokens[0][0], tokens[1][0], tokens[-1][0]) not in (("=", "[", "]"), ("=", "{", "}")):
        return None
    rows: list[MatrixRow] = []
    row_ended = True
    for word, line in tokens[2:-1]:
        if word in ("[", "]", "{", "}"):
            return None
        if word in ("\n", ";"):
            row_ended = True
        elif word != ",":
            if row_ended:
                rows.append(MatrixRow(line, []))
            rows[-1].cells.append(word)
            row_ended = False
    return rows
