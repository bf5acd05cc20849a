"""The work of the setup container, before the parties start. It alone is root, since Docker makes folders as root."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from ...casefile.errors import CaseError, format_list
from ...casefile.files import make_folder
from ...casefile.party import COORDINATOR
from ...coordinator.checkpoint import CHECKPOINT_FILE
from ...protocol.keys import make_keys
from ..case import GRID_FILE, read_roster
from . import layout


def prepare(user: int, *, operate: bool = False) -> list[str]:
    """Give each party its key and a folder that `user` can write in. Return the names that got a new key."""
    grid_file, keys, out = Path(layout.CASE, GRID_FILE), Path(layout.KEYS), Path(layout.OUT)
    roster = read_roster(grid_file)
    if unknown := [repr(name) for name in roster if not (keys / name).is_dir()]:
        cause = f"the compose file has no container for {format_list(unknown)}; run `microdispatch deploy` again"
        raise CaseError.at(GRID_FILE, "agents", cause)
    made = make_keys(roster, keys)
    for name in (COORDINATOR, *roster):
        folders = [keys / name, Path(layout.STATE, name)] if operate else [keys / name]
        for folder in folders:
            for path in (folder, *folder.iterdir()):
                # A party that is running may remove a file meanwhile.
                with suppress(FileNotFoundError):
                    os.chown(path, user, user, follow_symlinks=False)
    if operate:
        return made
    schedules = out / layout.SCHEDULES
    host_user = grid_file.stat().st_uid
    for folder in (out, schedules, *(schedules / layout.plain_name(name) for name in roster)):
        _share_folder(folder, host_user, user)
    # Only its owner can read a checkpoint, and the containers' user may have been changed since it was written.
    with suppress(FileNotFoundError, PermissionError):
        os.chown(out / CHECKPOINT_FILE, user, user, follow_symlinks=False)
    return made


def _share_folder(folder: Path, host_user: int, group: int) -> None:
    """Make a folder that the containers' group can write in, owned by the host's user so that it can be cleared."""
    make_folder(folder)
    if folder.is_symlink():
        raise CaseError.at(folder, "", "is a link, not a folder")
    status = folder.stat()
    # Some shared file systems have no owners to set. If that matters, the party says that it cannot write.
    with suppress(PermissionError):
        os.chown(folder, status.st_uid or host_user, group)
        folder.chmod(stat.S_IMODE(status.st_mode) | stat.S_IRWXU | stat.S_IRWXG)
