"""The names and paths on which the compose file and the containers agree."""

import hashlib
import re
from pathlib import PurePosixPath

CASE, KEYS, OUT = PurePosixPath("/case"), PurePosixPath("/keys"), PurePosixPath("/out")
SCHEDULES = "agents"
"""The folder in out/ that has a subfolder for each LC's schedule."""

STATE, TOKEN = PurePosixPath("/state"), PurePosixPath("/token")
TOKENS = "tokens"
"""The project's folder that has a token file for each party."""

SETUP_SERVICE = "setup"
DEFAULT_USER = 10001

# Compose reads a key that begins with x- as an extension.
_PLAIN_NAME = re.compile(r"(?!x-)[a-z][a-z0-9_-]{0,39}")


def digest(text: str) -> str:
    """Return a short hash of `text`, for use in a name."""
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:10]


def plain_name(name: str) -> str:
    """Return a form of an LC's name that is valid for a service, a volume and a folder.

    It depends on `name` alone, so an LC keeps its key volume when the roster changes. Only a changed name holds a dot,
    so it never collides with a name that was kept.
    """
    if _PLAIN_NAME.fullmatch(name) and name != SETUP_SERVICE:
        return name
    words = re.findall(r"[a-z0-9]+", name.lower())
    return f"{'-'.join(['lc', *words])[:29].rstrip('-')}.{digest(name)}"
