"""Taking up edits of an LC's TOML file while it runs."""

from collections.abc import Callable
from math import inf

from ...casefile.errors import CaseError, format_list
from ..agent_file import AgentFile, file_version

_CHECK_SECONDS = 1.0
# A refused edit may have been refused for another file, which it names.
_RETRY_SECONDS = 60.0
_SECURITY_KEYS = ("token_file", "require_masking", "min_masked_set")
_START_ONLY_KEYS = ("http", "max_data_age", *_SECURITY_KEYS)


class AgentFileWatch:
    """The latest usable version of an LC's file. Times are real seconds of a clock that never steps.

    The file is looked at once a second, and is read when it has changed and then stayed the same for a second.
    """

    def __init__(self, file: AgentFile) -> None:
        self.file = file
        self.warning = ""
        """Why the latest edit is not in force, wholly or in part."""
        self.read_at = inf
        """The time at which a changed file is to be read."""
        self._first = file
        self._version = file.version
        self._check_at = -inf
        self._retry_at = inf
        self._had_line_end = file.version is not None and self._has_line_end()

    def poll(self, now: float, try_file: Callable[[AgentFile], None]) -> bool:
        """Return whether `file`, `warning` or `read_at` may have changed. `try_file` refuses an edit by CaseError."""
        if self._version is None or now < self._check_at:
            return False
        self._check_at = now + _CHECK_SECONDS
        version = file_version(self.file.path)
        if version != self._version:
            self._version = version
            self.read_at = self._check_at
            return True
        if now < min(self.read_at, self._retry_at):
            return False
        self.read_at = self._retry_at = inf
        try:
            edited = self._read()
            try_file(edited)
        except CaseError as error:
            self._retry_at = now + _RETRY_SECONDS
            self.warning = f"its edited file is not in force: {error}"
            return True
        self.file = edited
        self._had_line_end = self._has_line_end()
        keys = self._changed(edited, _START_ONLY_KEYS)
        self.warning = f"a change of {format_list(keys)} takes effect only when it is restarted" if keys else ""
        return True

    def _read(self) -> AgentFile:
        """Return the edited file, or raise CaseError if it is bad, seems half-written, or needs a restart."""
        path = self.file.path
        edited = self.file.read_again()
        # A number that is cut short still reads as a number.
        if self._had_line_end and not self._has_line_end():
            raise CaseError.at(path, "", "seems half-written, since its last line has no line end")
        if file_version(path) != self._version:
            raise CaseError.at(path, "", "is still being written")
        if not self.file.error:
            if edited.kind != self.file.kind:
                raise CaseError.at(path, "kind", "cannot change while the LC runs; restart it")
        elif keys := self._changed(edited, _SECURITY_KEYS):
            # The LC has started without this protection, so it must not begin to use its data.
            raise CaseError.at(path, keys[0], "is read only at the start; restart the LC")
        return edited

    def _changed(self, edited: AgentFile, keys: tuple[str, ...]) -> list[str]:
        return [key for key in keys if getattr(edited.spec, key) != getattr(self._first.spec, key)]

    def _has_line_end(self) -> bool:
        try:
            with self.file.path.open("rb") as stream:
                stream.seek(-1, 2)
                return stream.read() in (b"\n", b"\r")
        except (OSError, ValueError):
            return False
