"""Reading the matrices of a MATLAB file without running it.

The text is split into statements. A literal matrix is kept, and a statement that scales its columns is applied. Any
other statement that could change the case is refused, so that no case is imported with wrong data.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import CaseError
from .matlab_scaling import Scaling, Workspace

_TOKEN = re.compile(
    r"""
      (?P<skip> [^\S\n]+ | [%\#].* | \.\.\..*\n? )
    | (?P<token> (?<![\w)\]}.']) '(?:[^'\n]|'')*+' | "(?:[^"\n]|"")*+"
               | (?:[^\s%\#'",;=()\[\]{}.] | \.(?!\.\.))++ | [\s\S] )
    """,
    re.VERBOSE,
)
_OPENING_OF = {")": "(", "]": "[", "}": "{"}
_HARMLESS = ("end", "endfunction", "define_constants")
NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_KEYWORDS = ("if", "for", "while", "switch", "try", "parfor", "function")

Token = tuple[str, int]
"""A word of the file, and the number of its line."""


@dataclass(frozen=True)
class MatrixRow:
    """The text of each cell in a row of a matrix, and the line on which the row begins."""

    line: int
    cells: list[str]


def read_matrices(
    text: str, path: Path, fields: Collection[str], optional: Mapping[str, Collection[int]]
) -> tuple[dict[str, list[MatrixRow]], list[str]]:
    """Return the rows of the named fields of the case's struct, and a description of each scaling that was applied.

    Code that changes one of the `fields` in another way is refused. `optional` names more fields, with the columns
    that matter. Such a field is left out if code could change those columns.
    """
    struct = "mpc"
    found: dict[str, list[MatrixRow]] = {}
    scalings: list[str] = []
    workspace = Workspace()
    for number, statement in enumerate(_statements(text, path)):
        words = [word for word, _ in statement]
        if words[0] == "function" and number == 0:
            outputs = [word for word in words[1 : words.index("=")] if word.isidentifier()] if "=" in words else []
            if outputs:
                # Version 1 of the format returns bare matrices, not one struct.
                struct = outputs[0] if len(outputs) == 1 else ""
            continue
        if words == ["return"]:
            break
        if len(words) == 1 and words[0] in _HARMLESS:
            if words[0] == "define_constants":
                workspace.define_constants()
            continue
        prefix = f"{struct}." if struct else ""
        required = {prefix + field: field for field in fields}
        extra = {prefix + field: field for field in optional}
        field = required.get(words[0]) or extra.get(words[0])
        if field and (rows := _literal(statement[1:])) is not None:
            found[field] = rows
            continue
        targets = words[: words.index("=")] if "=" in words else []
        expression = words[len(targets) + 1 :]
        scaling = workspace.scaling(targets, expression) if words[0] in required else None
        if field and scaling and _scale(found.get(field, []), scaling):
            scalings.append(f"line {statement[0][1]}: {_described(field, scaling)}")
            continue
        if not targets or words[0] in _KEYWORDS or any(t in required or t.rstrip(".") == struct for t in targets):
            code = text.split("\n")[statement[0][1] - 1].strip()[:60]
            cause = (
                f"{code!r} is not plain case data, and code that could change the case is not run; "
                "in MATLAB or Octave, write the data out with savecase('plain.m', loadcase(...)) and import that"
            )
            raise CaseError.at(path, f"line {statement[0][1]}", cause)
        for changed in (extra[target] for target in targets if target in extra):
            written = workspace.written_columns(targets)
            if written is None or set(written) & set(optional[changed]) or expression == ["[", "]"]:
                found.pop(changed, None)
        workspace.assign(targets, expression)
    return found, scalings


def number_in(cell: str) -> float:
    """Return the value of a cell that `NUMBER` matches. MATLAB also writes an exponent with d."""
    return float(cell.lower().replace("d", "e"))


def unquoted(cell: str) -> str:
    """Return the text of a MATLAB string, or any other cell as it is."""
    quote = cell[0]
    return cell[1:-1].replace(quote * 2, quote) if quote in "'\"" else cell


def _scale(rows: list[MatrixRow], scaling: Scaling) -> bool:
    """Apply a scaling in place, or return False if the matrix has no such columns.

    A cell that is no number stays, to be refused at its own line.
    """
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
    """Return a phrase such as "bus columns 3, 4 times 0.001"."""

    def columns(numbers: list[int]) -> str:
        noun = "columns" if len(numbers) > 1 else "column"
        return f"{noun} {', '.join(str(number + 1) for number in numbers)}"

    origin = "" if scaling.sources == scaling.targets else f" set to {columns(scaling.sources)}"
    return f"{field} {columns(scaling.targets)}{origin} times {scaling.factor:g}"


def _statements(text: str, path: Path) -> Iterator[list[Token]]:
    """Yield the tokens of each statement, without comments. Refuse brackets that do not match."""
    statement: list[Token] = []
    opened: list[Token] = []
    line = 1
    for match in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        word = match[0]
        if match.lastgroup == "token":
            if word in _OPENING_OF.values():
                opened.append((word, line))
            elif word in _OPENING_OF and not (opened and opened.pop()[0] == _OPENING_OF[word]):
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
    """Return the text with the lines of block comments, which may be nested, made blank."""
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
    """Return the rows of `= [ ... ]` or `= { ... }`, or None for any other statement."""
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
