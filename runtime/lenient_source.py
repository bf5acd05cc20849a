"""Reading a party's series on past the first bad one."""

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
class _Findings:
    errors: list[CaseError] = field(default_factory=list)
    has_false_values: bool = False
    """Some are made up or known to be wrong, so comparing values proves nothing."""

    @property
    def is_clean(self) -> bool:
        return not (self.errors or self.has_false_values)


@dataclass(frozen=True)
class _LenientSource(InputSource):
    """A series that cannot be read is noted, and comes back as NaN."""

    findings: _Findings = field(default_factory=_Findings)

    def _strict(self) -> InputSource:
        return InputSource(self.path, self.horizon, self.prefix)

    def series(self, key: str, value: Series, *, at_least: float | None = None) -> Array:
        try:
            return self._strict().series(key, value, at_least=at_least)
        except CaseError as error:
            self.findings.errors.append(error)
            return np.full(self.horizon.slots, np.nan)

    def require(self, holds: Flags, key: str, cause: str, *quoted: Array) -> None:
        findings = self.findings
        rests_on_read_values = bool(quoted) and not any(np.isnan(values).any() for values in quoted)
        if findings.is_clean or (rests_on_read_values and not findings.has_false_values):
            try:
                self._strict().require(holds, key, cause, *quoted)
            except CaseError as error:
                findings.errors.append(error)
                findings.has_false_values = True

    @contextmanager
    def reading(self, key: str) -> Iterator[None]:
        try:
            with self._strict().reading(key):
                yield
        except CaseError as error:
            self.findings.errors.append(error)
            raise


def loading_errors(
    load: Callable[[InputSource], object],
    path: Path,
    horizon: Horizon,
    prefix: str = "",
    *,
    has_stand_ins: bool = False,
) -> list[CaseError]:
    """What `load` meets, less whatever may only follow from an earlier error or from a stand-in."""
    findings = _Findings(has_false_values=has_stand_ins)
    try:
        with warnings.catch_warnings(action="ignore"):
            load(_LenientSource(path, horizon, prefix, findings=findings))
    except CaseError as error:
        if findings.is_clean:
            return [error]
    except Exception:
        # No device is written to cope with NaN.
        if findings.is_clean:
            raise
    return findings.errors
