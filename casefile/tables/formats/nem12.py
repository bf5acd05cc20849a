"""Reading NEM12, the file of interval meter data in Australia's National Electricity Market.

A record 200 names a meter (its NMI), a channel, the unit and the interval length. Each record 300 after it is a day's
values, and records 400 give the quality of parts of that day. Its times are UTC+10, with no daylight saving.
"""

import re
from datetime import datetime, timedelta, timezone

from ...errors import CaseError
from ..number_parsing import is_missing, is_number
from ..table import MAX_ROWS, Table, filled_width, quoted
from .meter_data import NULL, IntervalValue, MeterChannel, MeterData

_MARKET_TIME = timezone(timedelta(hours=10))
_UNIT = re.compile(r"([km]?)(w|var|va)(h?)")
_KILO_FACTORS = {"": 1e-3, "k": 1.0, "m": 1e3}
_BASE_UNITS = {"w": "kW", "var": "kVAr", "va": "kVA"}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d{1,15}([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WESTERN_NMI = re.compile("80[0-2]")
_SEARCHED_ROWS = 10

_Channels = dict[tuple[str, str], MeterChannel]
"""The channels, by NMI and NMI suffix."""


def nem12_separator(text: str) -> str | None:
    """Return the separator of a header record. The other records differ too much in length to be a safe guide."""
    header = re.match(r"\s*100([,;\t])NEM1[23]", text)
    return header[1] if header else None


def is_nem12(table: Table) -> bool:
    """Return whether the rows are NEM12 records. Refuse those of NEM13."""
    return _first_record(table) is not None


def read_nem12(table: Table) -> MeterData:
    """Return the channels, with power in kW and energy in kWh. A value of null quality is missing."""
    first = _first_record(table) or 0
    channels: _Channels = {}
    channel: MeterChannel | None = None
    factor = 1.0
    minutes = 0
    day_length = 0
    total = 0
    is_open = False
    for index, row in enumerate(table.rows[first:], start=first):
        record = _integer_text(row[0])
        if record in ("100", "900"):
            is_open = record == "100"
            channel = None
        elif record == "200":
            channel, factor, minutes = _read_channel(table, index, channels)
            day_length = 0
        elif record == "300" and channel is not None:
            day = _read_day(table, index, factor, minutes)
            channel.values.extend(day)
            day_length = len(day)
            total += day_length
            if total > MAX_ROWS:
                raise table.error(None, f"has more values than the limit, {MAX_ROWS:,}")
        elif record == "400" and channel is not None and day_length:
            _apply_quality(table, index, channel.values, day_length)
        elif record in ("300", "400"):
            raise table.error(index, f"a record {record} must follow a record {int(record) - 100}")
        elif record != "500" and channel is not None and (is_number(record) or filled_width(row) > 2):
            raise table.error(index, f"{quoted(record)} is not a record of NEM12, which has 100 to 500 and 900")
    if is_open:
        raise table.error(len(table.rows) - 1, "the file seems cut short, since NEM12 ends with a record 900")
    if not total:
        raise table.error(None, "is a NEM12 file with no interval data (records 300)")
    with_values = [channel for channel in channels.values() if channel.values]
    # Western Australia uses the format, but is outside the market and its time.
    is_western = "WPNTKS" in table.rows[first] or all(_WESTERN_NMI.match(channel.meter) for channel in with_values)
    return MeterData(table.path, with_values, "NMI", _MARKET_TIME, is_zone_known=not is_western)


def _first_record(table: Table) -> int | None:
    """Return the row of the header record, or of the first record 200, since some portals leave the header out."""
    rows = table.rows[:_SEARCHED_ROWS]
    for index, row in enumerate(rows):
        header = [_integer_text(cell).upper() for cell in row[:2]]
        if header == ["100", "NEM13"]:
            cause = "is NEM13, which holds accumulated readings and is not read; ask for interval data, as NEM12"
            raise CaseError.at(table.path, "", cause)
        has_details = row[0] == "200" and len(row) > 8 and _UNIT.fullmatch(row[7].lower())
        has_day_below = index + 1 < len(rows) and rows[index + 1][0] == "300"
        if header == ["100", "NEM12"] or (has_details and has_day_below):
            return index
    return None


def _integer_text(cell: str) -> str:
    """Return a whole number as digits alone, since a spreadsheet may save 300 as 300.0."""
    if cell.isdecimal() or not _NUMBER.fullmatch(cell):
        return cell
    number = float(cell.replace(",", "."))
    return str(int(number)) if number.is_integer() else cell


def _read_channel(table: Table, index: int, channels: _Channels) -> tuple[MeterChannel, float, int]:
    """Read a record 200: its channel, the factor to that channel's unit, and the interval length in minutes."""
    row = table.rows[index] + [""] * 9
    nmi = row[1]
    suffix = row[4].upper()
    unit = row[7]
    length = _integer_text(row[8])
    if not re.fullmatch(r"[1-9]\d{0,3}", length) or 1440 % int(length):
        cause = f"the interval length, {quoted(length)}, is not a number of minutes that divides a day"
        raise table.error(index, cause)
    if not suffix:
        raise table.error(index, "the NMI suffix, which names the channel, is missing")
    factor = 1.0
    if match := _UNIT.fullmatch(unit.lower()):
        factor = _KILO_FACTORS[match[1]]
        unit = _BASE_UNITS[match[2]] + match[3]
    elif unit.lower() not in ("v", "kv", "a", "ka", "pf"):
        raise table.error(index, f"{quoted(unit)} is not a unit of NEM12, such as kWh")
    kind = "energy" if unit.endswith("h") else "power"
    channel = channels.setdefault((nmi, suffix), MeterChannel(nmi, suffix, unit, kind))
    if channel.unit != unit:
        raise table.error(index, f"channel {quoted(suffix)} is in {unit} here, but in {channel.unit} before")
    return channel, factor, int(length)


def _read_day(table: Table, index: int, factor: float, minutes: int) -> list[IntervalValue]:
    """Read a record 300. Its first interval begins at midnight."""
    row = table.rows[index]
    count = 1440 // minutes
    quality = row[count + 2] if len(row) > count + 2 else ""
    if not _QUALITY.fullmatch(quality):
        cause = f"a day of {minutes}-minute intervals has {count} values and then a quality flag, such as A"
        raise table.error(index, f"{cause}, but this record has not")
    try:
        day = datetime.strptime(_integer_text(row[1]), "%Y%m%d").replace(tzinfo=_MARKET_TIME)
    except ValueError:
        day = None
    if day is None or len(_integer_text(row[1])) != 8 or not 1900 < day.year < 2200:
        raise table.error(index, f"{quoted(row[1])} is not a date like 20260329")
    midnight = int(day.timestamp())
    seconds = 60 * minutes
    values = []
    for position, cell in enumerate(row[2 : count + 2]):
        value: float | str = cell
        if quality[0] in "Nn" or is_missing(cell):
            value = NULL
        elif _NUMBER.fullmatch(cell) and (table.separator == ";" or not _GROUPED.fullmatch(cell)):
            value = factor * float(cell.replace(",", "."))
        elif is_number(cell):
            raise table.error(index, f"{quoted(cell)} is not a plain number, such as 1234.5")
        values.append(IntervalValue(midnight + position * seconds, seconds, value, table.lines[index]))
    return values


def _apply_quality(table: Table, index: int, values: list[IntervalValue], day_length: int) -> None:
    """Read a record 400, which concerns the last day in `values`."""
    first, last, quality = map(_integer_text, (table.rows[index] + [""] * 3)[1:4])
    are_counts = all(re.fullmatch(r"\d{1,4}", cell) for cell in (first, last))
    if not (are_counts and 1 <= int(first) <= int(last) <= day_length and _QUALITY.fullmatch(quality)):
        cause = f"a record 400 needs a first and a last interval, 1 to {day_length}, and a quality flag"
        raise table.error(index, cause)
    if quality[0] in "Nn":
        for position in range(int(first) - 1 - day_length, int(last) - day_length):
            values[position] = values[position]._replace(value=NULL)
