"""The operating system's limit on open files, which every connection counts against."""

import errno
import os
import sys
from contextlib import suppress

from ..casefile.errors import CaseError

# For ZeroMQ's own threads, and for the tables, modules and results that are opened along the way.
_SPARE_FILES = 24
# macOS reports no hard limit, and yet refuses a soft one above this.
_MACOS_MAX_FILES = 10240


def raise_open_file_limit() -> int | None:
    """Raise the soft limit as far as the system allows, and return the new limit, or None if there is none."""
    if sys.platform == "win32":
        return None
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    for wanted in (hard, max(soft, _MACOS_MAX_FILES)):
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return None if wanted == resource.RLIM_INFINITY else wanted
    return soft


def require_open_files(files: int, purpose: str, alternative: str = "") -> None:
    """Make room for `files` more open files, or raise CaseError. ZeroMQ would abort or spin when it ran out.

    The message names the `purpose` of the files, and any `alternative` to raising the limit.
    """
    limit = raise_open_file_limit()
    needed = _count_open_files() + files + _SPARE_FILES
    if limit is not None and needed > limit:
        raise CaseError(f"{purpose} need {needed:,} open files, but the limit is {limit:,}; {_advice(alternative)}")


def check_files_remain(purpose: str, alternative: str = "") -> None:
    """Raise CaseError if the process can open no more files."""
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        if error.errno == errno.EMFILE and (limit := raise_open_file_limit()):
            raise CaseError(
                f"{purpose} have used up the limit of {limit:,} open files; {_advice(alternative)}"
            ) from None


def _advice(alternative: str) -> str:
    return "raise the hard limit (ulimit -Hn)" + (f", or {alternative}" if alternative else "")


def _count_open_files() -> int:
    try:
        return len(os.listdir("/dev/fd"))
    except OSError:
        return 0
