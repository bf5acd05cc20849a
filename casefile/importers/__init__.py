"""Case folders made from the formats that power-system test cases are published in."""

from functools import partial
from pathlib import Path

from ..errors import CaseError
from ..files import decode_text, read_bytes
from ..limits import MAX_DATA_BYTES
from .matpower import read_matpower
from .pglib_uc import read_pglib_uc
from .writing import write_case

__all__ = ["import_case"]

_READERS = {".m": read_matpower, ".json": read_pglib_uc}


def import_case(source: Path, out: Path, *, commitment: bool = False) -> list[str]:
    """Write the case in `source` to the new folder `out`. Returns lines that say what was kept and left out.

    With `commitment`, the units of a pglib-uc case can stop.
    """
    reader = _READERS.get(source.suffix.lower())
    if reader is None:
        raise CaseError.at(source, "", "only MATPOWER .m files and pglib-uc .json files can be imported")
    if commitment:
        if reader is not read_pglib_uc:
            cause = "--commitment needs a pglib-uc .json file: a MATPOWER case has one slot, and no run times"
            raise CaseError.at(source, "", cause)
        reader = partial(read_pglib_uc, commitment=True)
    case = reader(decode_text(read_bytes(source, MAX_DATA_BYTES)), source)
    write_case(case, source, out)
    return [f"Imported {source.name} into {out}: {case.summary}.", *case.remarks]
