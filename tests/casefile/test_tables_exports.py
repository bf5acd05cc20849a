"""The shapes that markets, meters and weather services export, and where following each message leads."""

import re
import tomllib
import zipfile
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import msgspec
import openpyxl
import pytest
from commands import microdispatch
from dispatching import tie, write_case
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.series.source import InputSource
from microdispatch.casefile.series.spec import SeriesTable
from microdispatch.casefile.tables.read import read_history
from microdispatch.casefile.tables.spec import TimedFile

DAY = datetime(2026, 6, 15)
CHICAGO = "America/Chicago"
FIRST = [10, 11, 12, 13]
KWH = {"column": "kWh"}


@pytest.fixture
def read(tmp_path):
    def run(content, slots=4, start="2026-06-15", minutes=60, zone="UTC", **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        start = start and datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).isoformat()
        source = InputSource(tmp_path / "grid.toml", Horizon(slots, minutes, start, zone))
        run.warnings = source.warnings
        table = msgspec.convert({"file": path.name, "column": "kW", **keys}, SeriesTable)
        return source.series("load", table).round(9).tolist()

    return run


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def timed(values, minutes=60, start=DAY, form="%F %R", header="time,kW"):
    """A value of None leaves its row out."""
    rows = ((start + timedelta(minutes=minutes * n), value) for n, value in enumerate(values) if value is not None)
    return lines(header, (f"{moment:{form}},{value}" for moment, value in rows))


def counted(header, label=lambda n: n + 1, count=24):
    return lines(header, (f"2026-06-{15 + d},{label(n)},{10 + 100 * d + n}" for d in (0, 1) for n in range(count)))


def across(labels, tail=""):
    rows = (f"{15 + d}/06/2026," + ",".join(str(10 + 100 * d + n) for n in range(len(labels))) for d in (0, 1))
    return lines(",".join(["Day", *map(str, labels)]) + tail, rows)


def refusal(read, content, **keys):
    with pytest.raises(CaseError) as error:
        read(content, **keys)
    return str(error.value)


def advice(message):
    """The first setting that a message spells out."""
    found = re.search(r'(?:set|as in) (\w+ = (?:\{.*?\}|\[.*?\]|"[^"]*"|\w+))', message)
    return tomllib.loads(found[1]) if found else {}


FROM_TO = lines("{},{},{},{},kW", (f"15-06-2026,{h:02}:00:00,15-06-2026,{h + 1:02}:00:00,{10 + h}" for h in range(5)))
REGISTERS = lines(
    "time,Register,kW",
    (
        f"2026-06-15 {h:02}:00,{way} {'peak' if h in (2, 3) else 'offpeak'},{value}"
        for h in range(8)
        for way, value in (("Import", 10 + h), ("Export", 0))
    ),
)
TYPICAL = lines(
    "Date (MM/DD/YYYY),Time (HH:MM),kW",
    (f"{day},{h + 1:02}:00,{base + h}" for day, base in (("05/31/1999", 0), ("06/15/1988", 10)) for h in range(24)),
)
NO_YEAR = lines("Month,Day,Hour,kW", (f"6,{15 + d},{h},{10 + 100 * d + h}" for d in (0, 1) for h in range(24)))
HALF_HOURS = {"minutes": 30}
ACCEPTED = {
    "hour ranges": (counted("Date,Hours,kW", lambda n: f"{n:02} - {(n + 1) % 24:02}"), {}),
    "tight hour ranges": (counted("Date,Block,kW", lambda n: f"{n}-{n + 1}"), {}),
    "no-break spaces": (counted("Date,Hours,kW", lambda n: f"{n:02}\u00a0-\u00a0{n + 1:02}"), {}),
    "half a day row": (
        lines("Day," + ",".join(map(str, range(1, 49))), ["2026-06-15," + ",".join(map(str, range(10, 34)))]),
        {"column": None, **HALF_HOURS},
    ),
    "lettered hours": (counted("Date,Hour,kW", lambda n: f"H{n + 1:02}"), {}),
    "spaced date": (timed(FIRST, form="%d %m %Y %R"), {}),
    "spaced date, year first": (timed(FIRST, form="%Y %m %d %R"), {}),
    "from and to": (FROM_TO.format("Van datum", "Van tijd", "Tot datum", "Tot tijd"), {}),
    "from and to, by date": (FROM_TO.format(*"abcd"), {"time_column": "a"}),
    "from and to, by time": (FROM_TO.format(*"abcd"), {"time_column": 2}),
    "periods under any name": (counted("Day,Code,kW", count=48), {"time_column": "Code", **HALF_HOURS}),
    "periods of given length": (
        counted("Day,Code,kW", count=6),
        {"time_column": "Code", "period_minutes": 30, **HALF_HOURS},
    ),
    "periods headed Time": (counted("Day,Time,kW", count=96), {"minutes": 15}),
    "periods from 0": (counted("Day,Period,kW", lambda n: n, 48), HALF_HOURS),
    "run-together period": (counted("SETTLEMENTDATE,SETTLEMENTPERIOD,kW", count=48), HALF_HOURS),
    "run-together hour": (counted("date,HOURENDING,kW", count=5), {}),
    "run-together zone": (
        timed([8, 9, *FIRST], start=DAY - timedelta(hours=4), header="DATETIMEUTC,kW"),
        {"zone": "Europe/Berlin"},
    ),
    "run-together value": (timed(FIRST, header="time,TotalLoad"), {"column": "total load"}),
    "quarters of hours": (
        counted("DeliveryDate,DeliveryHour,DeliveryInterval,kW", lambda n: f"{n // 4 + 1},{n % 4 + 1}", 96),
        {"minutes": 15},
    ),
    "day rows, ranges": (across([f"{h:02}:00-{h + 1:02}:00" for h in range(24)]), {"column": None}),
    "day rows, hours": (across(range(1, 25), ",25,Total"), {"column": None}),
    "day rows, periods": (across([f"P{n}" for n in range(1, 49)]), {"column": None, **HALF_HOURS}),
    "day rows, ends": (across([f"{h % 24}:00" for h in range(1, 25)]), {"column": None, "stamps": "end"}),
    "position": (timed([f"{v},7" for v in FIRST], header="time,kW,kW"), {"column": 2}),
    "position after a margin": (timed(FIRST, form=",%F %R", header=",time,kW"), {"column": 3}),
    "position with no header": (timed([9, *FIRST], start=DAY - timedelta(hours=1), header=""), {"column": 2}),
    "columns added": (timed(["10,", "5,6", ",12", "13,0"], header="time,a,b"), {"column": ["a", 3]}),
    "rows added": (
        timed(["a,4", "a,5", "a,12", "a,6"], header="time,m,kW") + timed(["b,6", "b,6", "b,", "b,7"], header=""),
        {"where": {"m": ["a", "b"]}},
    ),
    "undated rows added": (
        "hour,m,kW\n1,a,10\n4,a,13\n2,b,11\n3,b,12",
        {"where": {"m": ["a", "b"]}},
    ),
    "two rows of units": ("n,kW\nno,mean\n-,net\n" + "".join(f"1,{v}\n" for v in FIRST), {}),
    "header in two rows": (
        ",,kW,kvar\nDate,Hour Ending,mean,peak\n" + "".join(f"2026-06-15,{h + 1},{10 + h},0\n" for h in range(6)),
        {},
    ),
    "Shift-JIS": (timed(FIRST, header="日時,価格").encode("cp932"), {"column": "価格"}),
    "named encoding": (
        timed([f"東京,{v}" for v in FIRST], header="time,area,kW").encode("cp932"),
        {"encoding": "cp932", "where": {"area": "東京"}},
    ),
    "typical year": (TYPICAL, {"typical_year": True, "stamps": "end"}),
    "full-width digits": (timed(["１０", "１１．０", 12, 13]), {}),
    "no year": (NO_YEAR, {}),
    "middles": (timed([9, *FIRST], start=DAY - timedelta(minutes=30)), {"stamps": "middle"}),
    "starts on the half hour": (timed(FIRST, start=DAY + timedelta(minutes=30)), {"start": "2026-06-15T00:30"}),
    "energy": (timed([v / 4 for v in FIRST for _ in range(4)], 15, header="time,kWh"), {"values": "energy", **KWH}),
    "undated energy": ("kWh\n5\n5.5\n6\n6.5", {"values": "energy", **KWH, **HALF_HOURS}),
    "meter": (timed([500, 505, 510.5, 516.5, 523], 30, header="time,kWh"), {"values": "meter", **KWH, **HALF_HOURS}),
    "meter, stamped at ends": (
        timed([500, 510, 521, 533, 546], header="time,kWh"),
        {"values": "meter", "stamps": "end", **KWH},
    ),
    "undated meter": ("kWh\n500\n510\n521\n533\n546", {"values": "meter", **KWH}),
}


@pytest.mark.parametrize("shape", ACCEPTED)
def test_ordinary_exports(read, shape):
    content, keys = ACCEPTED[shape]
    assert read(content, **keys) == FIRST
    assert not [warning for warning in read.warnings if "only rises" not in warning]


ADVISED = {
    "hours under another name": (counted("Fecha,Hora,kW"), {}),
    "from and to": (FROM_TO.format(*"abcd"), {}),
    "two registers": (REGISTERS, {}),
    "one of two registers": (REGISTERS, {"where": {"Register": "Import offpeak"}}),
    "registers in columns": (timed(["10,", ",11", ",12", "13,"], header="time,kW,peak"), {}),
    "two labels": (
        lines(
            "time,zone,kind,kW",
            (
                f"2026-06-15 0{h}:00,{z},{k},{10 + h + 50 * n}"
                for h in range(4)
                for n, (z, k) in enumerate(["ax", "ay", "bx"])
            ),
        ),
        {},
    ),
    "one name twice": (timed([f"{v},7" for v in FIRST], header="time,kW,kW"), {}),
    "row of heights": ("Temperature,kW\nC,m/s\n60,60\n9,10\n9,11\n9,12\n9,13", {}),
    "unmarked ends": (timed(range(10, 58), 30, DAY + timedelta(minutes=30)), HALF_HOURS),
    "unmarked middles": (timed([9, *FIRST], start=DAY - timedelta(minutes=30)), {}),
    "typical year": (TYPICAL, {}),
    "typical year, with fill": (TYPICAL, {"fill": "interpolate", "start": "1990-06-15"}),
    "a gap": (timed([10, None, 12, 13, 14]), {}),
    "log of changes": (
        lines("time,kW", (f"2026-06-15 0{h}:0{m},{10 + h}" for h in range(5) for m in range(3))),
        {},
    ),
}


@pytest.mark.parametrize("shape", ADVISED)
def test_following_the_advice_gives_the_right_numbers(read, shape):
    content, keys = ADVISED[shape]
    keys = keys | advice(refusal(read, content, **keys))
    try:
        values = read(content, **keys)
    except CaseError as error:
        values = read(content, **keys | advice(str(error)))
    assert values == FIRST


REFUSED = {
    "part of the time": (counted("Date,Block,kW", lambda n: f"from {n} on"), {}, "if it is part of the time"),
    "quarters": (
        timed([f"{n % 4 + 1},{n}" for n in range(16)], 15, form="%F %H:00", header="time,q,kW"),
        {},
        "part of",
    ),
    "autumn flag": (timed(["N,1"] * 5, header="time,dst,kW") + "2026-06-15 01:00,Y,2", {}, "set `timezone`"),
    "one hour of each day": (ACCEPTED["hour ranges"][0], {"where": {"Hours": "00 - 01"}}, "remove 'Hours'"),
    "long gap": (timed([1, 1, 1, *[None] * 25, 1, 1]), {"fill": "hold"}, "25 hours have no value.*max_gap_hours"),
    "long run of empty cells": (timed([1, "", "", 1]), {"fill": "hold", "max_gap_hours": 1}, "max_gap_hours"),
    "undated gap": ("n,kW\n1,1\n2,\n3,\n4,1", {"fill": "hold", "max_gap_hours": 1}, "line 3.*max_gap_hours"),
    "nothing to hold": (timed(["", 1, 1, 1]), {"fill": "hold"}, "line 2: .*no earlier value"),
    "meter reset": (timed([5, 6, 0, 1, 2]), {"values": "meter"}, "line 4: .*falls, from 6 to 0"),
    "last reading": (timed([5, 6, 7, 8]), {"values": "meter"}, "runs from .* to 2026-06-15 03:00"),
    "meter by ranges": (ACCEPTED["hour ranges"][0], {"values": "meter"}, None),
    "day rows with a column": (ACCEPTED["day rows, ranges"][0], {"column": "15/06/2026"}, "remove `column`"),
    "invalid cell in a day's row": (
        across(range(1, 25)).replace(",12,13,14,15,16,17,18,19,20,21,22,23,24,25", ",x" * 14),
        {"column": None},
        "line 2: column '3': 'x'",
    ),
    "no column": (timed(FIRST), {"column": None}, "`column` is required.*'kW'"),
    "position too high": (timed(FIRST), {"column": 3}, "its columns are 1 to 2"),
    "position or header": ("Year,Month,Day,1,2\n2026,6,15,1,2", {"column": 2}, None),
    "column twice": (timed(FIRST), {"column": ["kW", 2]}, "twice"),
    "marker in a sum": (
        timed(["1,n/a"] * 4, header="time,a,b"),
        {"column": ["a", "b"], "fill": "hold"},
        "'n/a' marks a missing",
    ),
    "mistyped label": (REGISTERS, {"where": {"Register": ["Import peak", "Imp offpeak"]}}, "never 'Imp offpeak'"),
    "conflict in a sum": (
        REGISTERS + "2026-06-15 02:00,Import peak,9",
        {"where": {"Register": ["Import peak", "Import offpeak"]}},
        "line 18: .*line 6 has the same time",
    ),
    "unknown encoding": (timed(FIRST), {"encoding": "rot13"}, "encoding 'rot13' is unknown"),
    "wrong encoding": (timed(["é"]).encode("cp1252"), {"encoding": "utf-8"}, "line 2: is not text in 'utf-8'"),
    "garbled header": (timed(FIRST, header="日時,価格").encode("cp932"), {}, "set `encoding`"),
    "times as numbers": (counted("Date,Time,kW", lambda n: 100 * n), {}, "neither hours nor periods"),
    "a day from midnight, a plan from six": (
        NO_YEAR,
        {"where": {"Day": 15}, "slots": 24, "start": "2026-06-15T06:00"},
        "plan needs",
    ),
}


@pytest.mark.parametrize("shape", REFUSED)
def test_refusals_offer_no_setting_that_would_mislead(read, shape):
    content, keys, expected = REFUSED[shape]
    message = refusal(read, content, **keys)
    if expected is None:
        assert advice(message) in ({"stamps": "start"}, {"column": "2"})
    else:
        assert re.search(expected, message) and not advice(message)


@pytest.mark.parametrize(
    "hours",
    [
        *(f"01:00 02:00 {mark} 03:00" for mark in ("02:00_DST", "02:00*", "02:00", "02:00X")),
        "01:00 01:00 02:00 03:00",
        *(f",1 ,2 ,{mark} ,3" for mark in ("2", "2*", "02X", "2_DST", "25")),
        ",1 ,2A ,2B ,3",
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_of_a_file_stamped_at_ends(read, hours, order):
    rows = [f"2026-11-01 {hour.replace('_', ' ')},{value}" for hour, value in zip(hours.split(), FIRST, strict=True)]
    text = lines("Date,Hour Ending,kW" if "," in hours else "Hour Ending,kW", rows[::order])
    assert read(text, start="2026-11-01", zone=CHICAGO, stamps="end") == FIRST


def test_rows_are_added_across_the_repeated_hour(read):
    rows = (f"2026-11-01 0{h}:00,{m},{v / 2}" for m in "ab" for h, v in zip((0, 1, 1, 2), FIRST, strict=True))
    assert read(lines("time,m,kW", rows), start="2026-11-01", zone=CHICAGO, where={"m": ["a", "b"]}) == FIRST


def test_days_with_no_year(read):
    assert read(NO_YEAR, 24, "2026-06-15T06:00") == [*range(16, 34), *range(110, 116)]
    assert read(NO_YEAR, 24, "2026-01-01", where={"Day": 16}) == list(range(110, 134))
    assert read("Hour,kW\n0,1\n1,2", 2, "2026-06-15T06:00") == [1, 2]
    assert "does not begin at the plan's time of day" in read.warnings[0]


def test_a_whole_year_with_no_year(read):
    text = timed(range(8760), start=datetime(2001, 1, 1), form="%m,%d,%H", header="Month,Day,Hour,kW")
    assert read(text, 8760, "2026-01-01", zone=CHICAGO) == list(range(8760))
    assert read(text, 8760, "2026-01-02") == [*range(24, 8760), *range(24)]


def test_a_typical_year_wraps_round_and_keeps_standard_time(read):
    year = timed(range(8784), start=datetime(2020, 1, 1))
    assert read(year, 2, "2026-12-31T23:00", typical_year=True) == [8783, 0]
    assert read(year, 2, "2026-02-28T23:00", typical_year=True) == [59 * 24 - 1, 60 * 24]
    keys = {"slots": 1, "start": "2026-07-01T01:00", "zone": CHICAGO, "typical_year": True}
    assert '"Etc/GMT+6"' in refusal(read, year, **keys)
    assert read(year, timezone="Etc/GMT+6", **keys) == [182 * 24]


def test_filled_slots_are_counted(read):
    assert read(timed([1, None, "", 4, 5, 5, 5]), fill="hold") == [1, 1, 1, 4]
    assert read.warnings == ['load: 2 of 4 slots were filled in (fill = "hold") where 0.csv has no value']
    assert read("n,kW\n1,1\n2,3\n3,\n4,", fill="hold") == [1, 3, 3, 3]
    assert read.warnings[0].startswith("load: 2 of 4 slots")
    assert read(timed([0, 2, None, 10, 11, 12]), values="meter", fill="interpolate") == [2, 4, 4, 1]
    assert read.warnings[0].startswith("load: 2 of 4 slots")
    assert read(timed([0, 0, 0, *[None] * 25, 26, 0]), fill="interpolate", max_gap_hours=25) == [0, 0, 0, 1]


@pytest.mark.parametrize("shape", ["log of changes", "one of two registers"])
def test_a_questionable_interpolation_says_what_would_be_right(read, shape):
    content, keys = ADVISED[shape]
    read(content.replace(",12", ",99"), fill="interpolate", **keys)
    assert read(content, **keys | advice(read.warnings[0])) == FIRST


def test_a_column_that_only_rises_is_pointed_out(read):
    text = timed([5000, 5002, 5005, 5006, 5010])
    read(text)
    assert read(text, **advice(read.warnings[0])) == [2, 3, 1, 4]
    assert (read(text, values="power")[0], read.warnings) == (5000, [])


def test_a_sum_with_rows_absent_is_pointed_out(read):
    assert read(REGISTERS, where={"Register": ["Import peak", "Import offpeak", "Export peak"]}) == FIRST
    assert "6 of the times" in read.warnings[-1]


def test_a_history_counts_its_filled_slots(tmp_path):
    (tmp_path / "past.csv").write_text(timed([1, 1, None, *[1] * 45]))
    warnings = []
    read_history(TimedFile(file="past.csv", fill="hold"), tmp_path, ["kW"], Horizon(24), warnings)
    assert [warning[:28] for warning in warnings] == ["1 of 48 slots was filled in "]


def book_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.worksheets[0].append(row)
    return book


def test_the_end_of_the_day_in_a_workbook(read):
    book = book_of([["Date", "Time", "kW"], [DAY, time(22), 1], [DAY, time(23), 2], [DAY, 1, 3]])
    book.worksheets[0]["B4"].number_format = "h:mm"
    assert read(book, 2, "2026-06-15T22:00", stamps="end") == [2, 3]


def test_fill_does_not_cover_a_formula_with_no_result(read, tmp_path):
    book = book_of([["time", "kW"], *([DAY + timedelta(hours=h), v] for h, v in enumerate([1, "=B2*9", 3]))])
    assert "row 3: column 'kW': '=B2*9' is a formula with no saved" in refusal(read, book, slots=3, fill="hold")
    with zipfile.ZipFile(tmp_path / "0.xlsx") as unsaved, zipfile.ZipFile(tmp_path / "blank.xlsx", "w") as saved:
        for name in unsaved.namelist():
            saved.writestr(name, unsaved.read(name).replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    assert read("", 3, file="blank.xlsx", fill="hold") == [1, 1, 3]


def test_check_and_run_say_what_was_filled_in(tmp_path):
    prices = {"file": "prices.csv", "column": "price", "fill": "hold"}
    case = write_case(tmp_path / "case", {"tie": tie([1, 1]) | {"buy_price": prices}}, [1, 1])
    (tmp_path / "case" / "prices.csv").write_text("n,price\n1,5\n2,\n")
    for command in (["check"], ["run", "--inline"]):
        done = microdispatch(*command, case)
        assert "buy_price: 1 of 2 slots was filled in" in done.stdout, done.stderr
