"""What a device keeps from one window of rolling dispatch to the next, though it is built anew for each."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ...casefile.series.source import InputSource
from ...live.file_watch import WatchedFiles

T = TypeVar("T")
_KEPT: WeakKeyDictionary[object, dict[tuple[Path, str, int], WatchedFiles[Any]]] = WeakKeyDictionary()


def cached(source: InputSource, key: str, make: Callable[[], T], files: Sequence[str] = ()) -> T:
    """`make()`, called once for this key. Its value must not hold `source`, or it would never be freed.

    Under `operate` it is called again whenever one of `files` has changed. Its warnings hold in every window.
    """
    if source.provider is None:
        return make()
    kept, place = _KEPT.setdefault(source.provider, {}), (source.path, source.prefix + key, source.horizon.slots)

    def make_and_collect_warnings() -> tuple[T, list[str]]:
        count = len(source.warnings)
        return make(), source.warnings[count:]

    if place not in kept:
        kept[place] = WatchedFiles(
            [source.folder / file for file in files if source.is_live], make_and_collect_warnings
        )
    elif source.is_live:
        kept[place].refresh(make_and_collect_warnings)
        source.warn(key, kept[place].warnings)
    value, warnings = kept[place].value
    source.warnings.extend([text for text in warnings if text not in source.warnings])
    return value
