"""Reading EnergyPlus weather files (EPW).

Eight lines of header come before a row for each hour, or part of an hour. Hour 1 ends at 01:00, in the standard time
that the first line states.
"""

import re
from collections import Counter
from datetime import datetime, timedelta, timezone
from itertools import pairwise

from ..spec import TableFile, TimedFile
from ..table import Table, filled_width, most_common, quoted
from ..timestamps.parsing import interval_text

# By position in a row: the header, and the value from which on it means "missing". The format gives radiation in
# Wh/m² over an hour, which is its mean in W/m².
_FIELDS = {
    6: ("Dry Bulb Temperature (°C)", 99.9),
    7: ("Dew Point Temperature (°C)", 99.9),
    8: ("Relative Humidity (%)", 999),
    9: ("Atmospheric Station Pressure (Pa)", 999_999),
    10: ("Extraterrestrial Horizontal Radiation (W/m²)", 9999),
    11: ("Extraterrestrial Direct Normal Radiation (W/m²)", 9999),
    12: ("Horizontal Infrared Radiation Intensity (W/m²)", 9999),
    13: ("Global Horizontal Radiation (W/m²)", 9999),
    14: ("Direct Normal Radiation (W/m²)", 9999),
    15: ("Diffuse Horizontal Radiation (W/m²)", 9999),
    16: ("Global Horizontal Illuminance (lux)", 999_900),
    17: ("Direct Normal Illuminance (lux)", 999_900),
    18: ("Diffuse Horizontal Illuminance (lux)", 999_900),
    19: ("Zenith Luminance (cd/m²)", 9999),
    20: ("Wind Direction (°)", 999),
    21: ("Wind Speed (m/s)", 999),
    22: ("Total Sky Cover (tenths)", 99),
    23: ("Opaque Sky Cover (tenths)", 99),
    24: ("Visibility (km)", 9999),
    25: ("Ceiling Height (m)", 99_999),
    28: ("Precipitable Water (mm)", 999),
    29: ("Aerosol Optical Depth", 0.999),
    30: ("Snow Depth (cm)", 999),
    31: ("Days Since Last Snowfall", 99),
    32: ("Albedo", 999),
    33: ("Liquid Precipitation Depth (mm)", 999),
}
_SEARCHED_ROWS = 20
_LEAP_YEAR = 2000


def is_epw(table: Table) -> bool:
    """Return whether the rows are those of a weather file."""
    return _header_row(table, "LOCATION") is not None and _header_row(table, "DATA PERIODS") is not None


def read_epw(table: Table, spec: TableFile) -> Table:
    """Return the weather under the names of its fields, with each row's interval in ISO 8601."""
    zone = _zone(table)
    periods = _header_row(table, "DATA PERIODS") or 0
    per_hour = table.cell(periods, 2)
    if not re.fullmatch(r"[1-9]\d?", per_hour) or 60 % int(per_hour):
        raise table.error(periods, f"the number of records in an hour, {quoted(per_hour)}, does not divide 60")
    body = table.select(range(periods + 1, len(table.rows)))
    if not body.rows:
        raise table.error(periods, "there are no rows of data under the header")
    is_typical = isinstance(spec, TimedFile) and spec.typical_year
    hours = [_hour(body, index, zone, is_typical) for index in range(len(body.rows))]
    if not is_typical and any(a.year != b.year and abs(b - a) > timedelta(days=300) for a, b in pairwise(hours)):
        raise table.error(None, "is a typical year, whose months come from different years; set typical_year = true")

    width = most_common(map(filled_width, body.rows))
    fields = {position: field for position, field in _FIELDS.items() if position < width}
    rows = [["time", *(name for name, _ in fields.values())]]
    seconds = 3600 // int(per_hour)
    totals = Counter(hours)
    seen = Counter[datetime]()
    for index, (hour, row) in enumerate(zip(hours, body.rows, strict=True)):
        if len(row) < width or filled_width(row) > width:
            raise body.error(index, f"the row has {filled_width(row)} fields, but the others have {width}")
        # Programs fill the field of minutes in different ways, so a row's place in its hour counts instead.
        if seconds < 3600 and totals[hour] != int(per_hour):
            raise body.error(index, f"its hour has {totals[hour]} records, but the header says {per_hour}")
        start = hour + timedelta(seconds=seen[hour] * seconds % 3600)
        seen[hour] += 1
        cells = [_cell(row[position], code) for position, (_, code) in fields.items()]
        rows.append([interval_text(start, seconds), *cells])
    lines = [0, *body.lines]
    return Table(table.path, rows, lines, table.separator, table.sheet, is_headed=True, is_interval_data=True)


def _header_row(table: Table, keyword: str) -> int | None:
    """Return the index of the header line that begins with `keyword`, or None."""
    return next((index for index, row in enumerate(table.rows[:_SEARCHED_ROWS]) if row[0].upper() == keyword), None)


def _zone(table: Table) -> timezone:
    """Read the time zone. It is counted from the end of its line, since a place's name may have commas in it."""
    index = _header_row(table, "LOCATION") or 0
    row = table.rows[index]
    width = filled_width(row)
    cell = row[width - 2] if width >= 10 else ""
    if not re.fullmatch(r"[+-]?\d\d?([.,]\d*)?", cell) or abs(hours := float(cell.replace(",", "."))) > 14:
        raise table.error(index, "LOCATION must end with the latitude, longitude, hours ahead of UTC and elevation")
    return timezone(timedelta(minutes=round(60 * hours)))


def _hour(body: Table, index: int, zone: timezone, is_typical: bool) -> datetime:
    """Return the start of a row's hour. In a typical year, the year may be any number."""
    cells = body.rows[index][:4]
    try:
        year, month, day, hour = map(int, cells)
        start = datetime(_LEAP_YEAR if is_typical else year, month, day, hour - 1, tzinfo=zone)
    except (ValueError, OverflowError):
        start = None
    if start is None or not 1900 < start.year < 2200:
        cause = f"{quoted(','.join(cells))} is not a year, a month, a day and an hour from 1 to 24"
        raise body.error(index, cause if is_typical else f"{cause}; to ignore the year, set typical_year = true")
    return start


def _cell(text: str, missing_from: float) -> str:
    """Return the text of a value, or "null" if it is the format's code for a missing one."""
    try:
        return "null" if float(text.replace(",", ".")) >= missing_from else text
    except ValueError:
        return text
