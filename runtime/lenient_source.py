"""Collecting all the errors in a party's series for `check`, where a run would stop at the first."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..casefile.arrays import Array, Flags
from ..casefile.errors import CaseError
from ..casefile.horizon import Horizon
from ..casefile.series.source import InputSource, Series


@dataclass
class _LoadingErrors:
    """The errors that have been found so far in loading one table."""

    errors: list[CaseError] = field(default_factory=list)
    has_unreliable_values: bool = False
    """Whether some values are placeholders or known to be wrong, so that comparing values proves nothing."""

    @property
    def is_clean(self) -> bool:
        """Whether nothing is wrong yet, so that a new error cannot be the mere result of an earlier one."""
        return not (self.errors or self.has_unreliable_values)


@dataclass(frozen=True)
class _LenientSource(InputSource):
    """A source that records errors and goes on. A series that cannot be read is returned as NaN."""

    found: _LoadingErrors = field(default_factory=_LoadingErrors)

    def _strict(self) -> InputSource:
        return InputSource(self.path, self.horizon, self.prefix)

    def series(self, key: str, value: Series, *, at_least: float | None = None) -> Array:
        try:
            return self._strict().series(key, value, at_least=at_least)
        except CaseError as error:
            self.found.errors.append(error)
            return np.full(self.horizon.slots, np.nan)

    def require(self, holds: Flags, key: str, cause: str, *quoted: Array) -> None:
        """Record a failed check, unless it may only follow from an earlier error."""
        compares_real_values = bool(quoted) and not any(np.isnan(values).any() for values in quoted)
        if self.found.is_clean or (compares_real_values and not self.found.has_unreliable_values):
            try:
                self._strict().require(holds, key, cause, *quoted)
            except CaseError as error:
                self.found.errors.append(error)
                self.found.has_unreliable_values = True

    @contextmanager
    def reading(self, key: str) -> Iterator[None]:
        try:
            with self._strict().reading(key):
                yield
        except CaseError as error:
            self.found.errors.append(error)
            raise


def loading_errors(
    load: Callable[[InputSource], object],
    path: Path,
    horizon: Horizon,
    prefix: str = "",
    *,
    has_placeholders: bool = False,
) -> list[CaseError]:
    """Return the errors that `load` meets, without those that may only follow from an earlier one.

    `has_placeholders` says that bad keys were replaced by placeholders, from which errors may follow too.
    """
    found = _LoadingErrors(has_unreliable_values=has_placeholders)
    try:
        with warnings.catch_warnings(action="ignore"):
            load(_LenientSource(path, horizon, prefix, found=found))
    except CaseError as error:
        if found.is_clean:
            return [error]
    except Exception:
        # No device is written to cope with NaN.
        if found.is_clean:
            raise
    return found.errors
