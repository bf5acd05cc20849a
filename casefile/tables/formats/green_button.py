"""Reading Green Button XML (NAESB ESPI), in which North American utilities give out meter data.

It is an Atom feed whose entries refer to each other by links. A UsagePoint is a meter and has MeterReadings. Each of
those has one ReadingType, which gives the unit and the direction, and IntervalBlocks, which hold the values.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC
from itertools import pairwise
from pathlib import Path
from xml.parsers import expat

from ...errors import CaseError, format_list
from ...limits import MAX_ELEMENTS, MAX_NESTING
from ..table import MAX_ROWS, most_common, quoted
from .meter_data import NULL, IntervalValue, MeterChannel, MeterData

# By the code `uom`: the unit after division by 1000, and what the channel's name gains.
_UNITS = {
    72: ("kWh", ""),
    38: ("kW", " demand"),
    73: ("kVArh", " reactive"),
    63: ("kVAr", " reactive demand"),
    71: ("kVAh", " apparent"),
    61: ("kVA", " apparent demand"),
}
_DIRECTIONS = {0: "Usage", 1: "Import", 4: "Net", 19: "Export", 20: "Total"}
# Codes of `commodity` and of `accumulationBehaviour`.
_ELECTRICITY = (0, 1, 2)
_CUMULATIVE = (1, 2, 3, 9)
_YEAR_2200 = 7_258_118_400


@dataclass(slots=True)
class _Element:
    """An XML element, named without its namespace."""

    path: Path
    name: str
    line: int
    attributes: dict[str, str]
    text: str = ""
    children: list["_Element"] = field(default_factory=list)

    def all(self, name: str) -> Iterator["_Element"]:
        """Yield the outermost elements of this name below this element."""
        for child in self.children:
            if child.name == name:
                yield child
            else:
                yield from child.all(name)

    def first(self, name: str) -> "_Element | None":
        """Return the first element of this name below this element, or None."""
        return next(self.all(name), None)

    def integer(self, name: str) -> int | None:
        """Return the whole number in the first element of this name, or None if that is absent or empty."""
        element = self.first(name)
        if element is None or not element.text.strip():
            return None
        if not re.fullmatch(r"[+-]?\d{1,18}", element.text.strip()):
            raise element.error(f"{name} is {quoted(element.text)}, not a whole number")
        return int(element.text)

    def links(self, *relations: str) -> list[str]:
        """Return the addresses of this entry's Atom links that have one of these relations."""
        links = (child.attributes for child in self.children if child.name == "link")
        return [link.get("href", "").rstrip("/") for link in links if link.get("rel") in relations]

    def error(self, cause: str) -> CaseError:
        """Return an error that names the file and this element's line."""
        return CaseError.at(self.path, f"line {self.line}", cause)


def is_green_button(text: str) -> bool:
    """Return whether XML is of this format."""
    return "naesb.org/espi" in text


def read_green_button(text: str, path: Path) -> MeterData:
    """Return the channels of electricity, with power in kW and energy in kWh."""
    root = _parse(text, path)
    entries = list(root.all("entry")) or [root]
    types = [entry for entry in entries if entry.first("ReadingType")]
    meter_readings = _by_link([entry for entry in entries if entry.first("MeterReading")], "self", "related")
    usage_points = [entry for entry in entries if entry.first("UsagePoint")]
    meter_names = _meter_names(usage_points)
    points_by_link = _by_link(usage_points, "self", "related")
    types_by_link = _by_link(types, "self")
    channels: dict[tuple[str, str, str, int], MeterChannel] = {}
    other_units = set()
    for entry in entries:
        for block in entry.all("IntervalBlock"):
            meter_reading = _owner(entry, meter_readings)
            links = meter_reading.links("related") if meter_reading else []
            own_types = [types_by_link[link] for link in links if link in types_by_link] or types
            if len(own_types) != 1 or len(list(own_types[0].all("ReadingType"))) != 1:
                cause = "the IntervalBlock is not linked to one ReadingType, so its unit and direction are unknown"
                raise block.error(cause)
            usage_point = _owner(meter_reading or entry, points_by_link)
            channel = _channel(own_types[0], meter_names[id(usage_point)] if usage_point else "1")
            if channel is None:
                other_units.add(str(own_types[0].integer("uom")))
            elif values := _values(block, own_types[0]):
                # A file may have the same energy by the quarter hour and by the day or month.
                usual = most_common(value.seconds for value in values)
                key = (channel.meter, channel.name, channel.kind, _nominal_minutes(usual))
                channels.setdefault(key, channel).values.extend(values)
    if not channels:
        hint = f" (its readings have uom {format_list(sorted(other_units))})" if other_units else ""
        raise CaseError.at(path, "", f"is a Green Button file with no interval readings of electricity{hint}")
    if sum(len(channel.values) for channel in channels.values()) > MAX_ROWS:
        raise CaseError.at(path, "", f"has more values than the limit, {MAX_ROWS:,}")
    return MeterData(path, _distinct_channels(channels), "UsagePoint", UTC)


def _parse(text: str, path: Path) -> _Element:
    """Return a nameless element above the document's root. Refuse a DOCTYPE, and a document over the limits."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    body = text.lstrip()
    lines_above = text.count("\n", 0, len(text) - len(body))
    stack = [_Element(path, "", 0, {})]
    count = 0

    def error(cause: str) -> CaseError:
        return CaseError.at(path, f"line {parser.CurrentLineNumber + lines_above}", cause)

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if len(stack) > MAX_NESTING or count > MAX_ELEMENTS:
            raise error(f"is over the limit of {MAX_NESTING} levels or {MAX_ELEMENTS:,} elements")
        element = _Element(path, name.rpartition(":")[2], parser.CurrentLineNumber + lines_above, attributes)
        stack[-1].children.append(element)
        stack.append(element)

    def characters(piece: str) -> None:
        if not stack[-1].children:
            stack[-1].text += piece

    def refuse_doctype(*_: object) -> None:
        raise error("has a DOCTYPE, which Green Button does not use; its entities are not expanded, so remove it")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = characters
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(body, True)
    except expat.ExpatError as fault:
        raise error(f"is not valid XML: {expat.ErrorString(fault.code)}") from None
    return stack[0]


def _by_link(entries: list[_Element], *relations: str) -> dict[str, _Element]:
    """Return the entries under the addresses of their links that have one of these relations."""
    return {link: entry for entry in entries for link in entry.links(*relations) if link}


def _owner(entry: _Element, owners: dict[str, _Element]) -> _Element | None:
    """Return the entry that links to this one, or to an address that this one lies under."""
    for link in entry.links("self", "up"):
        parts = link.split("/")
        for dropped in range(min(len(parts), 5)):
            if owner := owners.get("/".join(parts[: len(parts) - dropped])):
                return owner
    return None


def _meter_names(usage_points: list[_Element]) -> dict[int, str]:
    """Name each UsagePoint by the end of its address, or by the whole if the ends are alike. The keys are `id`s."""
    addresses = [next(iter(entry.links("self")), "1") for entry in usage_points]
    ends = [address.rpartition("/")[2] for address in addresses]
    names = ends if len(set(ends)) == len(set(addresses)) else addresses
    return {id(entry): name for entry, name in zip(usage_points, names, strict=True)}


def _channel(reading_type: _Element, meter: str) -> MeterChannel | None:
    """Return an empty channel for a ReadingType, or None if it is not of electric power or energy."""
    uom = reading_type.integer("uom")
    if uom is None:
        raise reading_type.error("the ReadingType has no uom, so its unit is unknown")
    if uom not in _UNITS or (reading_type.integer("commodity") or 0) not in _ELECTRICITY:
        return None
    unit, quantity = _UNITS[uom]
    direction = reading_type.integer("flowDirection") or 0
    name = _DIRECTIONS.get(direction, f"Direction {direction}") + quantity
    if not unit.endswith("h"):
        return MeterChannel(meter, name, unit, "power")
    is_cumulative = reading_type.integer("accumulationBehaviour") in _CUMULATIVE
    return MeterChannel(meter, name, unit, "meter" if is_cumulative else "energy")


def _values(block: _Element, reading_type: _Element) -> list[IntervalValue]:
    """Read an IntervalBlock. A reading with no timePeriod follows the one before it."""
    exponent = reading_type.integer("powerOfTenMultiplier") or 0
    if abs(exponent) > 12:
        raise reading_type.error(f"powerOfTenMultiplier is {exponent}, not -12 to 12")
    usual_seconds = reading_type.integer("intervalLength")
    interval = block.first("interval")
    next_start = interval.integer("start") if interval else None
    values = []
    for reading in block.all("IntervalReading"):
        start = reading.integer("start")
        seconds = reading.integer("duration")
        start = next_start if start is None else start
        seconds = usual_seconds if seconds is None else seconds
        if start is None or seconds is None or not 0 <= start < start + seconds < _YEAR_2200:
            raise reading.error("the IntervalReading needs a start, in seconds of Unix time, and a duration above 0")
        element = reading.first("value")
        text = element.text.strip() if element else ""
        if text and not re.fullmatch(r"[+-]?\d{1,18}(\.\d+)?", text):
            raise reading.error(f"the value {quoted(text)} is not a number")
        value = float(f"{text}e{exponent - 3}") if text else NULL
        values.append(IntervalValue(start, seconds, value, reading.line))
        next_start = start + seconds
    return values


def _nominal_minutes(seconds: int) -> int:
    """Return an interval's length, the same for all days and for all billing periods."""
    if seconds > 25 * 3600:
        return 30 * 1440
    return 1440 if seconds >= 23 * 3600 else seconds // 60


def _distinct_channels(channels: dict[tuple[str, str, str, int], MeterChannel]) -> list[MeterChannel]:
    """Join the channels of one name that follow each other in time, and add to the names of those that overlap."""
    by_name: dict[tuple[str, str], list[tuple[int, MeterChannel]]] = {}
    for (meter, name, _, minutes), channel in channels.items():
        by_name.setdefault((meter, name), []).append((minutes, channel))
    result = []
    for group in by_name.values():
        values = sorted((value for _, channel in group for value in channel.values), key=lambda value: value.start)
        overlap = any(early.start + early.seconds > late.start for early, late in pairwise(values))
        if len(group) == 1 or (not overlap and len({channel.kind for _, channel in group}) == 1):
            result.append(replace(group[0][1], values=values))
            continue
        for minutes, channel in group:
            period = {1440: "daily", 30 * 1440: "by billing period"}.get(minutes, f"{minutes} min")
            register = " cumulative" if channel.kind == "meter" else ""
            result.append(replace(channel, name=f"{channel.name}{register} {period}"))
    return result
