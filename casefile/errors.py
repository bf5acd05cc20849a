"""The errors that users see as one message with no traceback, and helpers for wording messages."""

from collections.abc import Iterable

BAD_INPUT = 2
"""The exit code for a CaseError."""


class CaseError(ValueError):
    """Bad input. The message names the file, the place in it and the cause."""

    @classmethod
    def at(cls, file: object, place: str, cause: str) -> "CaseError":
        """Return the error "file: place: cause". `place` may be empty."""
        return cls(f"{file}: {place}: {cause}" if place else f"{file}: {cause}")


class RunError(RuntimeError):
    """A run broke off with no result, though its input was sound."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a hint to end a message with: the choice nearest to `word`, or else the first few choices."""
    from difflib import get_close_matches

    by_lowercase = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lowercase, n=1)
    if nearest:
        return f"did you mean {by_lowercase[nearest[0]]!r}?"
    return f"choose from {format_list([repr(choice) for choice in by_lowercase.values()], limit=15)}"


def printable(text: str) -> str:
    """Return the text with "?" for each unprintable character, so that labels and peers cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def format_count(count: int, noun: str, plural: str = "") -> str:
    """Return a count with its noun, such as "1 slot" or "1,200 slots"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def format_list(items: list[str], limit: int = 8) -> str:
    """Join items with commas. Beyond the first `limit`, only their number is given."""
    listed = ", ".join(items[:limit])
    return listed if len(items) <= limit else f"{listed} and {len(items) - limit} more"
