"""Keeping a second process out of a folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import CaseError
from .files import make_folder


@contextmanager
def sole_use_of(folder: Path) -> Iterator[None]:
    """The system drops the lock with the process, however that ends. Windows cannot lock a folder."""
    make_folder(folder)
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CaseError.at(folder, "", "another run is using this folder; wait for it, or name another") from None
        except OSError:
            # Some network file systems have no locks, which is no reason to refuse them.
            pass
        yield
    finally:
        os.close(handle)
