"""What a device keeps from one window of rolling dispatch to the next, though it is built anew for each."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ...casefile.source import Source

T = TypeVar("T")
_KEPT: WeakKeyDictionary[object, dict[tuple[Path, str, int], Any]] = WeakKeyDictionary()


def remembered(source: Source, key: str, make: Callable[[], T]) -> T:
    """`make()`, called once for this key. Its value must not hold `source`, or it would never be freed."""
    if source.records is None:
        return make()
    kept, place = _KEPT.setdefault(source.records, {}), (source.path, source.prefix + key, source.horizon.slots)
    if place not in kept:
        kept[place] = make()
    return kept[place]
