"""What every run says of a series that was read, but perhaps not as it was meant."""

import re
from collections import Counter

import numpy as np

from .frame import Frame
from .resampling import Signal
from .spec import TimedFile
from .wall_clock import Array

_METER_NAME = re.compile(r"(?<![/a-z])[kmg]?wh\b|meter|reading|cumul|z[äa]e?hler", re.IGNORECASE)


def filled_in(frame: Frame, filled: np.ndarray, spec: TimedFile, doubt: str | None = None) -> list[str]:
    if not filled.any():
        return []
    count = int(filled.sum())
    sentence = f"{count:,} of {filled.size:,} slots {'was' if count == 1 else 'were'} filled in"
    return [f'{sentence} (fill = "{spec.fill}") where {frame.body.name} has no value' + (f"; {doubt}" if doubt else "")]


def only_rises(frame: Frame, columns: list[int], values: Array, spec: TimedFile) -> list[str]:
    """`values` are in time order. A few rising ones are no sign, unless their name or their size suggests a meter."""
    values = values[np.isfinite(values)]
    rises = np.diff(values)
    if spec.values or (rises < 0).any() or (rises > 0).sum() < 3:
        return []
    if len(values) < 48 and values[0] < 100 * rises.max() and not _METER_NAME.search(frame.label(*columns)):
        return []
    hint = 'set values = "meter" if it holds cumulative readings, or else values = "power"'
    return [f"{frame.label(*columns)} of {frame.body.name} only rises; {hint}"]


def doubts(signal: Signal) -> list[str]:
    return _only_rises(signal) + _uneven_sums(signal)


def lasting_doubts(signal: Signal) -> list[str]:
    """The same for rolling dispatch, whose warnings begin with words."""
    return _only_rises(signal) + [f"rows are absent: {sentence}" for sentence in _uneven_sums(signal)]


def _only_rises(signal: Signal) -> list[str]:
    return only_rises(signal.frame, signal.columns, signal.numbers.values[signal.timeline.rows], signal.spec)


def _uneven_sums(signal: Signal) -> list[str]:
    """Registers that take turns give as many rows at every time. Otherwise some series lacks rows."""
    timeline = signal.advisor.timeline
    if not signal.frame.groups or not timeline.repeats or signal.spec.values == "meter":
        return []
    further = Counter(interval for interval, _ in timeline.repeats)
    most = max(further.values())
    short = len(timeline.rows) - sum(count == most for count in further.values())
    sentence = f"{short:,} of the times in {signal.frame.body.name} have fewer than {most + 1} rows to add up"
    return [f"{sentence}; the absent ones count as 0"] if short else []
