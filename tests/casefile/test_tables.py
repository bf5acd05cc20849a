"""Series from small files, written here in the ways that people save them."""

import zipfile
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.limits import MAX_DATA_BYTES
from microdispatch.casefile.tables.read import read_history, read_series
from microdispatch.casefile.tables.spec import SeriesFile, TimedFile

BERLIN = "Europe/Berlin"
DAY = datetime(2024, 1, 15)


@pytest.fixture
def read(tmp_path):
    def run(content, slots, start="2024-01-15", minutes=60, zone="UTC", **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        start = start and datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).isoformat()
        spec = SeriesFile(**{"file": path.name, "column": "load", **keys})
        reading = read_series(spec, tmp_path, Horizon(slots, minutes, start, zone))
        run.description = reading.description
        return reading.values.tolist()

    return run


def table(values, minutes=60, form="%Y-%m-%d %H:%M", start=DAY, header="time,load", mark=","):
    """A value of None leaves its row out."""
    rows = [(start + timedelta(minutes=minutes * n), value) for n, value in enumerate(values) if value is not None]
    return "\n".join([header, *(f"{moment:{form}}{mark}{value}" for moment, value in rows)]) + "\n"


def newest_first(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *reversed(rows)])


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


PLAIN = table([1.5, -2, 1234.5])
LAYOUTS = {
    "utf-16": PLAIN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
    "code page": PLAIN.replace("load", "Load [€]").encode("cp1252"),
    "german": table(["1,5", "-2", "1.234,5"], header="Zeit;LOAD", mark=";"),
    "french": table(["1,5", "−2", "1\u202f234,5"], header="sep=;\ntime;load", mark=";"),
    "accounts": table(["$1.50", "(2.00)", '"1,234.50"']),
    "titles": "Load\nSite,7\n\n" + PLAIN.replace("load\n", "load\n,kW\n,,\n") + "\nTotal,1234\nSource: meter",
    "margin": "".join(f",, {line.replace(',', ' , ')},\n" for line in PLAIN.splitlines()),
    "newest first": newest_first(PLAIN),
    "joined exports": table([1.5, -2]) + table([None, -2, 1234.5]),
    "date and time": table([1.5, -2, 1234.5], form="%d.%m.%Y,%H:%M", header="date,time,load"),
    "parts": table([1.5, -2, 1234.5], form="%Y,%m,%d,%H,%M", header="Year,Month,Day,Hour,Minute,load"),
    "hour ending": "Date,Hour Ending,load\n1/15/2024,1,1.5\n1/15/2024,2,-2\n1/15/2024,3,1234.5",
    "unix": "timestamp,load\n1705276800,1.5\n1705280400,-2\n1705284000,1234.5",
    "serial days": "date,load\n45306,1.5\n45306.041667,-2\n45306.083333,1234.5",
    "offset": table([1.5, -2, 1234.5], form="%Y-%m-%dT%H:%M-05:00", start=DAY - timedelta(hours=5)),
    "offset in header": table([1.5, -2, 1234.5], header="time (UTC+1),load", start=DAY + timedelta(hours=1)),
    "tight ranges": "time,load\n2024-01-15 00:00-01:00,1.5\n2024-01-15 01:00-02:00,-2\n2024-01-15 02:00-03:00,1234.5",
    "one column": "load\n1,5\n-2\n1234,5\n",
    "clock only": "time,load\n02:00,1234.5\n01:00,-2\n00:00,1.5",
    "counted down": "slot load\n3 1234.5\n2 -2\n1 1.5",
    "stray NUL": PLAIN + "2024-01-15 03:00,\0\n",
    "stray quote": PLAIN.replace("load\n", 'load\n"2024-01-14 23:00,9\n'),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    assert read(LAYOUTS[layout], 3) == [1.5, -2, 1234.5]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%y %H.%M Uhr"),
        *("%d-%b-%Y %H:%M", '"%A, %B %d, %Y %I %p"', "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%d%b%Y %H:%M GMT"),
    ],
)
def test_stamp_forms_keep_noon_at_noon(read, form):
    assert read(table(range(24), form=form), 24) == list(range(24))


def test_finer_data_is_averaged_by_time_and_coarser_is_held(read):
    assert read(table([0, 0, 0, 0, 8, 0, 0, 0], 15), 2, scale=10) == [0, 20]
    assert "15-minute data, averaged" in read.description and "lines 2 to 9" in read.description
    assert read(table([1, 7]), 4, minutes=30) == [1, 1, 7, 7]
    assert "60-minute data, held" in read.description
    assert read(table([3, 6, 9], 40), 2) == pytest.approx([4, 8])
    assert read(table([0, 8]), 1, "2024-01-15T00:15") == [2]


def test_the_step_may_change_without_hiding_a_gap(read):
    hourly = table([1] * 48, start=DAY - timedelta(days=2))
    assert read(hourly + table([2] * 20, 15), 2, "2024-01-14T23:00") == [1, 2]
    with pytest.raises(CaseError, match="gap from 2024-01-15 02:00 to 2024-01-15 02:15"):
        read(hourly + table([2] * 8 + [None] + [2] * 20, 15), 3)


def test_stamps_that_end_their_interval(read):
    text = table([1, 2, 3], header="Interval End,load")
    assert read(text, 2, stamps="end") == [2, 3]
    assert read(text, 2, stamps="start") == [1, 2]
    assert read("time,load\n2024-01-15 23:00,1\n2024-01-15 24:00,2", 2, "2024-01-15T22:00", stamps="end") == [1, 2]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
@pytest.mark.parametrize("minutes", [60, 15])
def test_days_on_which_the_clocks_change(read, day, hours, minutes):
    count, zone = hours * 60 // minutes, ZoneInfo(BERLIN)
    midnight = datetime.fromisoformat(day).replace(tzinfo=zone).astimezone(UTC)
    clock = [f"{(midnight + timedelta(minutes=minutes * n)).astimezone(zone):%F %R}" for n in range(count + 1)]
    starts, ends = ("time,load\n" + "".join(f"{clock[n + k]},{n}\n" for n in range(count)) for k in (0, 1))
    periods = "date,period,load\n" + "".join(f"{day},{n + 1},{n}\n" for n in range(count))
    for text, keys in ((starts, {}), (newest_first(starts), {}), (ends, {"stamps": "end"}), (periods, {})):
        assert read(text, count, day, minutes, BERLIN, **keys) == list(range(count))
    assert read(newest_first(starts), count, None, minutes, BERLIN) == list(range(count))


def test_a_file_in_another_zone(read):
    text = table(range(48), start=datetime(2024, 3, 30))
    assert read(text, 2, "2024-03-31T01:00", zone=BERLIN, timezone="UTC") == [24, 25]
    assert read(text.replace("time", "time_utc"), 2, "2024-03-31T01:00", zone=BERLIN) == [24, 25]
    with pytest.raises(CaseError, match=r"line 28: the clocks of Europe/Berlin skip .*`timezone`"):
        read(text, 2, "2024-03-31T01:00", zone=BERLIN)
    assert read(text, 2, "2024-03-30", zone=BERLIN) == [0, 1]
    assert "check `timezone`" in read.description


def test_keys_settle_what_could_be_read_two_ways(read):
    dates = "time,load\n01/02/2024,1\n02/01/2024,2"
    assert read(dates, 1, "2024-02-01", date_order="day-first") == [1]
    assert read(dates, 1, "2024-02-01", date_order="month-first") == [2]
    assert read("n;load\n1;1.234", 1, decimal=",") == [1234]
    assert read("n;load\n1;1.234", 1, decimal=".") == read("n,load\n1,1.234", 1) == [1.234]
    assert read("n;load;price\n1;1.234;0,5\n2;7;0,25", 2) == [1234, 7]
    assert read(table([1, 2], form="%F %R,%F 0%w:%H", header="a,b,load"), 2, time_column="A") == [1, 2]
    assert read("date,period,load\n2024-01-15,1,1\n2024-01-15,2,3", 1, period_minutes=30) == [2]
    assert read("Zone,load\nNorth,1\nSouth,2\nNORTH,3", 2, where={"zone": "north"}) == [1, 3]
    assert read("a;b,load\nx;y,1\nx;y,2", 2, separator=",") == [1, 2]


def test_interpolation(read):
    assert read(table([0, "-", None, "NaN", 8, 10]), 5, fill="interpolate") == [0, 2, 4, 6, 8]
    assert "3 interpolated" in read.description
    assert read(table([0, 0, None, None, 6, 6]), 2, "2024-01-15T03:00", 30, fill="interpolate") == [4, 4]
    assert read("n,load\n1,1\n2,\n3,5", 3, fill="interpolate") == [1, 3, 5]


def test_invalid_cells_outside_the_window_do_no_harm(read):
    text = table(["x", 1, 2, "-", None, "1,5", 6, 7]).replace("06:00", "6 o'clock") + "2024-01-15 07:00,8"
    assert read(text, 2, "2024-01-15T01:00") == [1, 2]


FILL = {"fill": "interpolate"}
REFUSALS = [
    (table([1, None, 3, 4]), {}, "line 3: there is a gap from 2024-01-15 01:00 to 2024-01-15 02:00; set fill"),
    (table([1, "-", 3]), {}, "line 3: column 'load': '-' marks a missing value; set fill"),
    (table([1, "2x", 3]), FILL, "line 3: column 'load': '2x' is not a number"),
    (table([1, 2, "", "?!", 5]), FILL, r"line 5: .*'\?!' is not a number"),
    (table(["", 2, 3]), FILL, "line 2: .*a value on each side"),
    (table([1, "1_0", 3]), {}, "'1_0' is not a number"),
    (table([1, "1e999", 3]), {}, "'1e999' lies beyond"),
    (table([1, "2,5", 3]), {}, "line 3: .*has 3 cells, but the table has 2 columns"),
    (table(["1,7", 7, "3,7", "4,7"], header="time,load,other"), {}, "line 3: .*has 2 cells, but the others have 3"),
    (table(["1.234", 2, 3], header="time;load", mark=";"), {}, "line 2: .*1.234 with decimal.* 1234 with decimal"),
    (table(["1.234", "2.345", "3.456", '"4,5"']), {}, "line 2: .*set one"),
    (table(["1,5", "2.5", "3,5"], header="time;load", mark=";"), {}, "line 3: .*'2.5' .*`decimal`"),
    (table([1, 2, 3]).replace("01:00", "01:0O"), FILL, "line 3: '2024-01-15 01:0O' is not a date and time"),
    (table([1, 2, 3], form="%Y w%W d%w %H"), {}, "line 2: column 'time': .* is not a time"),
    (table([1, 2, 3], form="01/02/2024 %R"), {}, "line 2: .*two dates; set date_order"),
    ("time,load\n13/01/2024,1\n01/14/2024,2", {}, "opposite orders"),
    (table([1, 2, 3]) + table([None, 9]), {}, "line 6: .*also the time of line 3"),
    (table([1, 2]), {}, "runs from 2024-01-15 00:00 to 2024-01-15 02:00, but the plan needs"),
    (table([1, 2, 3, 4]), {"start": None}, 'has 4 times, .*start = "2024-01-15T00:00"'),
    (table([1, 2, 3], form="%F %R,%F %R", header="a,b,load"), {}, 'several time columns.*time_column = "a"'),
    (table([1, 2, 3], header="PeriodEnding,load"), {}, 'set stamps = "end"'),
    ("date,hour,load\n2024-01-15,1,1\n2024-01-15,2,1", {}, "hour 1 could begin or end"),
    ("date,period,load\n2024-01-15,1,1\n2024-01-15,2,1", {}, "set `period_minutes`"),
    ("time,load\n06:00,1\n07:00,2\n08:00,3", {}, "line 2: '06:00' is read as slot 1, which begins at 00:00"),
    ("n,load\n1,1\n2,2\nTotal,3", {}, "has 2 rows of data"),
    ("n,load\n1,\n2,\n3,", FILL, "line 2: .*the cell is empty"),
    ("load,Load [kW],load\n1,2,3", {}, "could be .*column 1.*column 3"),
    (PLAIN, {"column": "laod"}, "no column 'laod'; did you mean 'load'"),
    (PLAIN, {"where": {"load": "none"}}, "`where` matches no row"),
    (PLAIN, {"timezone": "Europe/Berlim"}, "did you mean 'Europe/Berlin'"),
    (PLAIN, {"sheet": "A"}, "not a workbook"),
    (PLAIN, {"file": "absent.csv"}, "no such file"),
    ("1\n2\n3", {}, "no header row"),
    ("time,load\n", {}, "no rows of data"),
    ("\n", {}, "is empty"),
    ("\n" * 2_000_001, {}, "more lines than the limit"),
    (b"\xd0\xcf\x11\xe0", {}, "save the table as CSV or .xlsx"),
    (b"PK\x03\x04 cut short", {}, "not a readable .xlsx"),
]


@pytest.mark.parametrize(("content", "keys", "message"), REFUSALS, ids=[message for *_, message in REFUSALS])
def test_refusals(read, content, keys, message):
    with pytest.raises(CaseError, match=message):
        read(content, 3, **keys)


def test_workbooks(read):
    rows = [["Meter 7"], [], [None, "Date", "Time", "Load"], *([None, DAY, time(h), h + 1.234] for h in range(2))]
    rows.append([None, DAY, time(2), "3,5"])
    assert read(workbook(Notes=[["Exported"]], Data=rows), 3) == pytest.approx([1.234, 2.234, 3.5])
    two = workbook(A=rows, B=[["time", "load"], [DAY, 5], [DAY + timedelta(seconds=3599.997), "#REF!"]])
    assert read(two, 1, sheet="b") == [5]
    with pytest.raises(CaseError, match="sheet 'B', row 3: column 'load': '#REF!' is not a number"):
        read(two, 2, sheet="B")
    with pytest.raises(CaseError, match='choose one, as in sheet = "A"'):
        read(two, 2)


def test_oversized_files_are_refused_unread(read, tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(MAX_DATA_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(tmp_path / "big.csv", "xl/worksheets/sheet1.xml")
    for file in ("big.csv", "big.xlsx"):
        with pytest.raises(CaseError, match="the limit is 128 MiB"):
            read("", 1, file=file)


def test_an_edited_file_is_read_again(read, tmp_path):
    for value in (1, 22):
        (tmp_path / "same.csv").write_text(f"load\n{value}")
        assert read("", 1, file="same.csv") == [value]


def test_history_follows_the_local_time_of_day(tmp_path):
    rows = [f"{hour},{-hour}" for hour in range(96)]
    horizon = Horizon(2, 120, "2026-07-01T23:00+02:00", BERLIN)

    def history(name, **keys):
        (tmp_path / name).write_text(table(rows, start=datetime(2024, 3, 29), header="utc,a,b"))
        return read_history(TimedFile(file=name, scale=2, **keys), tmp_path, ["b", "a"], horizon)

    whole = history("whole.csv")
    assert list(whole) == [datetime(2024, 3, day, hour, tzinfo=UTC) for day, hour in ((29, 22), (30, 22), (31, 21))]
    assert whole[min(whole)].tolist() == [[-45, -49], [45, 49]]
    rows[47] = None
    with pytest.raises(CaseError, match="gap from 2024-03-31 00:00"):
        history("gap.csv")
    assert np.allclose(list(history("filled.csv", fill="interpolate").values()), list(whole.values()))
