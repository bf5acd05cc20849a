"""Detecting a time column whose header names another time zone than the one in which its times are read."""

import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ...arrays import Array
from ..table import quoted
from ..timestamps.parsing import DAY, parse_offset
from ..timestamps.time_columns import header_offset
from ..timestamps.timeline import local_time

# For each zone: its names for standard time, its names for summer time, and its names for whichever is in force.
_ZONE_NAMES = {
    "Europe/London": ("gmt", "bst", "uk time"),
    "Europe/Lisbon": ("wet", "west", "western european"),
    "Europe/Brussels": ("cet,mez", "cest,mesz", "central european"),
    "Europe/Helsinki": ("eet,oez", "eest,oesz", "eastern european"),
    "Europe/Moscow": ("msk", "", ""),
    "America/Halifax": ("ast", "adt", "atlantic"),
    "America/New_York": ("est", "edt", "ept,et,eastern"),
    "America/Chicago": ("cst", "cdt", "cpt,ct,central"),
    "America/Denver": ("mst", "mdt", "mpt,mt,mountain"),
    "America/Los_Angeles": ("pst", "pdt", "ppt,pt,pacific"),
    "America/Anchorage": ("akst", "akdt", ""),
    "Pacific/Honolulu": ("hst", "", ""),
    "America/Sao_Paulo": ("brt", "", ""),
    "Africa/Johannesburg": ("sast", "", ""),
    "Asia/Kolkata": ("ist", "", ""),
    "Asia/Singapore": ("sgt", "", ""),
    "Asia/Hong_Kong": ("hkt", "", ""),
    "Asia/Tokyo": ("jst", "", ""),
    "Asia/Seoul": ("kst", "", ""),
    "Australia/Perth": ("awst", "", ""),
    "Australia/Adelaide": ("acst", "acdt", "australian central"),
    "Australia/Sydney": ("aest", "aedt", "australian eastern"),
    "Pacific/Auckland": ("nzst", "nzdt", "nzt"),
}
_NAMES = {
    name: (zone, season)
    for zone, seasons in _ZONE_NAMES.items()
    for season, names in zip(("standard", "summer", "either"), seasons, strict=True)
    for name in names.split(",")
    if name
}
_NAME = re.compile(rf"(?<![^\W\d_])({'|'.join(sorted(_NAMES, key=len, reverse=True))})(?![^\W\d_]|\.)", re.IGNORECASE)
# These are also ordinary words, so they count only in capitals, and at the end of the header or of a bracket.
_ALSO_WORDS = {"et", "ct", "mt", "pt", "ist", "wet", "west"}
_DATABASE_NAME = re.compile(r"\b[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+){1,2}")
_BARE_OFFSET = re.compile(r"(?:^|[(\[ ])([+-]\d\d:?\d\d)(?!\d)")
_MAX_DAYS_COMPARED = 400


class _NamedZone(NamedTuple):
    """The time zone that a header names.

    `key` is its value for `timezone`, if it has one. `abbreviations` are those in the header, in capitals.
    """

    zone: tzinfo
    key: str | None
    abbreviations: frozenset[str] = frozenset()
    may_be_fixed: bool = False
    """Whether the header names only one season, so that the file may keep that offset all year."""


def zone_disagreement(headers: Sequence[str], zone: tzinfo, instants: Array) -> tuple[str, str | None] | None:
    """Return a header whose zone differs from `zone` at any of `instants`, and that zone's value for `timezone`."""
    days = instants[np.unique(instants // DAY, return_index=True)[1]]
    sample = [*days[:: len(days) // _MAX_DAYS_COMPARED + 1].tolist(), *instants[-1:].tolist()]
    for header in headers:
        named = _named_zone(header)
        if named and sample and not _agrees(named, zone, sample):
            return quoted(header), named.key
    return None


def _agrees(named: _NamedZone, zone: tzinfo, instants: list[float]) -> bool:
    """Return whether reading times in `zone` agrees with the zone that their header names."""
    if all(local_time(time, zone).utcoffset() == local_time(time, named.zone).utcoffset() for time in instants):
        return True
    year = [instants[0] + 91 * DAY * quarter for quarter in range(4)]
    moments = [local_time(time, zone) for time in year]
    # Zones share abbreviations: CST is also China's, and IST Ireland's.
    if named.abbreviations and named.abbreviations <= {moment.tzname() for moment in moments}:
        return True
    offsets = {moment.utcoffset() for moment in moments}
    if not named.may_be_fixed or len(offsets) > 1:
        return False
    named_offsets = [local_time(time, named.zone).utcoffset() or timedelta() for time in year]
    is_summer = any(_NAMES[name.lower()][1] == "summer" for name in named.abbreviations)
    return offsets == {max(named_offsets) if is_summer else min(named_offsets)}


def _named_zone(header: str) -> _NamedZone | None:
    """Return the zone that a header gives by an offset, an IANA name or an abbreviation, or None."""
    header = header[:200].replace("−", "-")
    if (offset := header_offset(header)) is not None:
        return _fixed_zone(offset)
    for name in _DATABASE_NAME.findall(header):
        try:
            return _NamedZone(ZoneInfo(name), name)
        except (KeyError, ValueError, OSError):
            continue
    if (bare := _BARE_OFFSET.search(header)) and (offset := parse_offset(bare[1])) is not None:
        return _fixed_zone(offset)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).replace("_", " ")
    names = set()
    for match in _NAME.finditer(text):
        is_surely_zone = match[1].isupper() and text[match.end() :][:1] in ("", *")]/")
        if is_surely_zone or match[1].lower() not in _ALSO_WORDS:
            names.add(match[1].lower())
    names &= _NAMES.keys()
    zones = {_NAMES[name][0] for name in names}
    if len(zones) != 1:
        return None
    key = zones.pop()
    seasons = {_NAMES[name][1] for name in names}
    abbreviations = frozenset(map(str.upper, names))
    may_be_fixed = seasons in ({"standard"}, {"summer"}) or "standard" in text.lower()
    return _NamedZone(ZoneInfo(key), key, abbreviations, may_be_fixed)


def _fixed_zone(seconds: int) -> _NamedZone | None:
    """Return the zone that is always this many seconds ahead of UTC, or None if no zone can be."""
    if abs(seconds) >= DAY:
        return None
    key = None
    if seconds == 0:
        key = "UTC"
    elif seconds % 3600 == 0:
        key = f"Etc/GMT{-seconds // 3600:+d}"
    return _NamedZone(timezone(timedelta(seconds=seconds)), key)
