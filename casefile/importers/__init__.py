"""Importing published power-system test cases, in the MATPOWER and pglib-uc formats, as case folders.

`matpower` and `pglib_uc` each turn a file into an `ImportedCase`, which `case_writer` writes. A MATPOWER case is a
MATLAB program: `matlab` reads its matrices without running it, with `matlab_scaling` for the
statements that convert units.
"""

from pathlib import Path

from ..errors import CaseError
from ..files import decode_text, read_bytes
from ..limits import MAX_DATA_BYTES
from .case_writer import write_case
from .matpower import read_matpower
from .pglib_uc import read_pglib_uc

__all__ = ["import_case"]


def import_case(source: Path, out: Path, *, commitment: bool = False) -> list[str]:
    """Write the case in `source` to the new folder `out`. Return lines that say what was kept and left out.

    With `commitment`, the units of a pglib-uc case can stop.
    """
    suffix = source.suffix.lower()
    if suffix not in (".m", ".json"):
        raise CaseError.at(source, "", "only MATPOWER .m files and pglib-uc .json files can be imported")
    if commitment and suffix == ".m":
        cause = "--commitment needs a pglib-uc .json file: a MATPOWER case has one slot, and no run times"
        raise CaseError.at(source, "", cause)
    text = decode_text(read_bytes(source, MAX_DATA_BYTES))
    case = read_matpower(text, source) if suffix == ".m" else read_pglib_uc(text, source, commitment=commitment)
    write_case(case, source, out)
    return [f"Imported {source.name} into {out}: {case.summary}.", *case.remarks]
