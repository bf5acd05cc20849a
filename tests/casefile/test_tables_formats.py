"""JSON, Green Button, NEM12, EPW and archives. All values are made up, and the right ones are worked out by hand."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import openpyxl
import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.limits import MAX_DATA_BYTES
from microdispatch.casefile.series.source import InputSource
from microdispatch.casefile.series.spec import SeriesTable
from microdispatch.casefile.tables.read import read_columns, read_history, read_matrix, read_series
from microdispatch.casefile.tables.spec import SeriesFile, TableFile, TimedFile
from microdispatch.live.series.provider import LiveProvider

MIDNIGHT = 1781481600  # 2026-06-15 00:00 UTC
HOURS = [f"2026-06-15T{hour:02}:00" for hour in range(5)]
CSV = "time,kW\n" + "".join(f"{time},{hour + 1}\n" for hour, time in enumerate(HOURS))
BRISBANE = "Australia/Brisbane"


@pytest.fixture
def write(tmp_path):
    def run(content):
        if isinstance(content, dict | list):
            content = json.dumps(content)
        path = tmp_path / f"data{len(list(tmp_path.iterdir()))}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path.name

    return run


@pytest.fixture
def read(write, tmp_path):
    """Two hours from 01:00, unless told otherwise."""

    def run(content, start="2026-06-15T01:00", zone="UTC", minutes=60, **keys):
        start = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).isoformat()
        reading = read_series(SeriesFile(file=write(content), **keys), tmp_path, Horizon(2, minutes, start, zone))
        return pytest.approx(reading.values.tolist())

    return run


def records(time_key, form="{}:00Z", hours=range(5), **others):
    return [{time_key: form.format(HOURS[hour]), "price": hour + 1, **others} for hour in hours]


BY_TIME = {time: hour + 1 for hour, time in enumerate(HOURS)}
UNIX = [MIDNIGHT + 3600 * hour for hour in range(5)]
COLUMNS = {"time": HOURS, "price": [1, 2, 3, 4, 5]}
PRICE = {"column": "price"}
DAYS = {"today": records("startsAt", hours=range(2)), "tomorrow": records("startsAt", hours=range(2, 4))}
JSON_FORMS = {
    "milliseconds": (
        {
            "data": [
                {"start_timestamp": 1000 * t, "end_timestamp": 1000 * (t + 3600), "price": n + 1}
                for n, t in enumerate(UNIX)
            ]
        },
        PRICE,
    ),
    "newest first": ({"next": None, "results": records("valid_from", valid_to=None)[::-1]}, PRICE),
    "UTC in a name": ({"records": records("TimeUTC", "{}:00")}, PRICE | {"zone": "Etc/GMT-1", "start": HOURS[2]}),
    "ends": ({"forecasts": records("period_end", period="PT60M")}, PRICE | {"stamps": "end", "start": HOURS[0]}),
    "dotted columns": (
        {
            "entries": [{"at": {"from": time}, "area": {"NO1": n + 1, "NO2": 9}} for n, time in enumerate(HOURS)],
            "averages": [{"area": "NO1", "price": 3}],
        },
        {"column": "area.NO1", "time_column": "at.from"},
    ),
    "two days apart": ({"homes": [{"prices": DAYS}]}, PRICE | {"path": "homes.prices"}),
    "an index": ({"homes": [{"p": []}, {"p": records("time")}]}, PRICE | {"path": "homes[1].p"}),
    "a dot in a key": ({"sensor.load": BY_TIME, "sensor": {"2026-06-15": 9}}, {"path": "sensor.load"}),
    "by time": ({"result": {"watts": BY_TIME}, "message": {"code": 0}}, {}),
    "by time, named": (
        {"a": dict.fromkeys(HOURS, 9), "b": {1000 * t: n + 1 for n, t in enumerate(UNIX)}},
        {"column": "b"},
    ),
    "records by time": ({time: {"price": value} for time, value in BY_TIME.items()}, PRICE),
    "columns": ({"latitude": 50, "hourly": COLUMNS}, PRICE),
    "a stated offset": ({"utc_offset_seconds": 0, "hourly": COLUMNS}, PRICE | {"zone": "Etc/GMT-2", "start": HOURS[3]}),
    "a negative offset": ({"utc_offset_seconds": -7200, "hourly": COLUMNS}, PRICE | {"start": HOURS[3]}),
    "pairs": ({"series": [[1000 * t, n + 1] for n, t in enumerate(UNIX)]}, {}),
    "a short name for Unix time": ([{"dt": t, "price": n + 1} for n, t in enumerate(UNIX)], PRICE),
    "strings, wrapped": ([[{"last_changed": t, "state": f"{v}.000"} for t, v in BY_TIME.items()]], {"column": "state"}),
    "null": ({"time": HOURS, "price": [1, None, 3, 4, 5]}, PRICE | {"fill": "interpolate"}),
    "lines": ("\n".join(map(json.dumps, records("time"))), PRICE),
    "a value for each slot": ([2, 3], {}),
    "a CSV title in brackets": ("[2026 export]\n" + CSV, {"column": "kW"}),
    "a CSV header in angle brackets": (CSV.replace("time,kW", "<TIME>,<KW>"), {"column": "<KW>"}),
}


@pytest.mark.parametrize(("content", "keys"), JSON_FORMS.values(), ids=JSON_FORMS)
def test_json(read, content, keys):
    assert read(content, **keys) == [2, 3]


def reading_type(number, direction=1, exponent=0, uom=72, more=""):
    fields = f"<flowDirection>{direction}</flowDirection><powerOfTenMultiplier>{exponent}</powerOfTenMultiplier>"
    content = f"<e:ReadingType>{fields}<uom>{uom}</uom>{more}</e:ReadingType>"
    return f'<entry><link rel="self" href="/ReadingType/{number}"/><content>{content}</content></entry>'


def meter_reading(number, values, seconds=3600, point=1, start=MIDNIGHT):
    home = f"/UsagePoint/{point}/MeterReading/{number}"
    readings = "\n".join(
        f"<e:IntervalReading><timePeriod><duration>{seconds}</duration><start>{start + n * seconds}</start>"
        f"</timePeriod><value>{value}</value></e:IntervalReading>"
        for n, value in enumerate(values)
    )
    return (
        f'<entry><link rel="self" href="/UsagePoint/{point}"/><content><e:UsagePoint/></content></entry>'
        f'<entry><link rel="self" href="{home}"/><link rel="related" href="/ReadingType/{number}"/>'
        "<content><e:MeterReading/></content></entry>"
        f'<entry><link rel="up" href="{home}/IntervalBlock"/>'
        f"<content><e:IntervalBlock>{readings}</e:IntervalBlock></content></entry>"
    )


def feed(*entries):
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{"".join(entries)}</feed>'


HOURLY = meter_reading(1, [1000, 2000, 3000])
IMPORT = reading_type(1) + HOURLY
QUARTERS = [250] * 4 + [500] * 4 + [750] * 4
TWO_WAYS = feed(reading_type(2, 19, 3), IMPORT, meter_reading(2, [7, 8, 9]))
TWO_POINTS = feed(IMPORT, reading_type(2), meter_reading(2, QUARTERS, 900, point=2))
CUMULATIVE = "<accumulationBehaviour>1</accumulationBehaviour>"
REGISTER = feed(reading_type(1, more=CUMULATIVE), meter_reading(1, [0, 1000, 3000, 6000]))
GREEN_BUTTON = {
    "no keys": (feed(IMPORT), {}, [2, 3]),
    "quarter hours": (feed(reading_type(1), meter_reading(1, QUARTERS, 900)), {}, [2, 3]),
    "said to be energy": (feed(reading_type(1), meter_reading(1, QUARTERS, 900)), {"values": "energy"}, [2, 3]),
    "demand": (feed(reading_type(1, uom=38), meter_reading(1, QUARTERS, 900)), {}, [0.5, 0.75]),
    "multiplier": (feed(reading_type(1, exponent=-3), HOURLY), {}, [0.002, 0.003]),
    "import": (TWO_WAYS, {"column": "import"}, [2, 3]),
    "export": (TWO_WAYS, {"column": "Export"}, [8, 9]),
    "beside gas": (feed(IMPORT, reading_type(2, uom=169), meter_reading(2, [7, 8, 9])), {}, [2, 3]),
    "beside days": (
        feed(IMPORT, reading_type(2), meter_reading(2, [24000], 86400)),
        {"column": "Import daily"},
        [1, 1],
    ),
    "a new meter": (
        feed(
            reading_type(1), reading_type(2), meter_reading(1, [1, 2000]), meter_reading(2, [750] * 4, 900, 1, UNIX[2])
        ),
        {},
        [2, 3],
    ),
    "one of two meters": (TWO_POINTS, {"where": {"UsagePoint": 2}}, [2, 3]),
    "a register": (REGISTER, {"values": "meter", "stamps": "start"}, [2, 3]),
}


@pytest.mark.parametrize(("content", "keys", "values"), GREEN_BUTTON.values(), ids=GREEN_BUTTON)
def test_green_button(read, content, keys, values):
    assert read(content, **keys) == values


def channel(suffix, values, nmi="6001", unit="KWH", minutes=30, quality="A", day="20260615"):
    """The day's first values; the rest are 0."""
    cells = ",".join(map(str, [*values, *[0] * (1440 // minutes - len(values))]))
    return f"200,{nmi},E1B1,1,{suffix},N1,M1,{unit},{minutes},\n300,{day},{cells},{quality},,,20260616010000,\n"


def nem12(*channels):
    return "100,NEM12,202606160400,MDP,RETAILER\n" + "".join(channels) + "900\n"


HALVES = [9, 9, 0.5, 1.5, 1, 2]
E1 = channel("E1", HALVES)
E2_FINER = channel("E2", [1] * 12, minutes=15)
PART_NULL = nem12(channel("E1", HALVES, quality="V"), "400,1,3,A,,\n400,4,4,N,,\n400,5,48,S14,1,\n")
TWO_NMIS = nem12(E1, channel("E1", [1] * 6, nmi="6002"))
NEM12 = {
    "no keys": (nem12(E1), {}, [2, 3]),
    "said to be energy": (nem12(E1), {"column": "E1 (kWh)", "values": "energy"}, [2, 3]),
    "beside finer data": (nem12(E2_FINER, E1), {"column": "E1"}, [2, 3]),
    "the finer data": (nem12(E2_FINER, E1), {"column": "e2"}, [4, 4]),
    "a sum in two units": (nem12(E1, channel("E2", [500] * 6, unit="Wh")), {"column": ["E1", "E2"]}, [3, 4]),
    "power": (nem12(channel("E1", HALVES, unit="MW")), {}, [1000, 1500]),
    "one NMI": (TWO_NMIS, {"where": {"NMI": "6002"}}, [2, 2]),
    "both NMIs": (TWO_NMIS, {"where": {"NMI": [6001, 6002]}}, [4, 5]),
    "null quality": (PART_NULL, {"fill": "hold"}, [1, 3]),
    "no header record": (E1, {}, [2, 3]),
    "saved in German": (nem12(E1).replace(",", ";").replace(".", ","), {}, [2, 3]),
    "saved with points and a note": (nem12("Exported\n", E1.replace("300,", "300.0,"), "A note\n"), {}, [2, 3]),
    "summer in Sydney": (
        nem12(channel("E1", HALVES, day="20260115")),
        {"zone": "Australia/Sydney", "start": "2026-01-15T02:00"},
        [2, 3],
    ),
    "Western Australia": (nem12(channel("E1", HALVES, nmi="8001000001")), {"zone": "Australia/Perth"}, [2, 3]),
}


@pytest.mark.parametrize(("content", "keys", "values"), NEM12.values(), ids=NEM12)
def test_nem12(read, content, keys, values):
    assert read(content, **{"zone": BRISBANE} | keys) == values


def epw(temperatures, days=("2026,6,15",), offset="0.0", per_hour=1):
    lines = [f"LOCATION,Town,-,XYZ,TMYx,000000,52.0,4.0,{offset},2.0", "DESIGN CONDITIONS,0", "COMMENTS 1,a; b; c"]
    lines.append(f"DATA PERIODS,1,{per_hour},Data,Sunday, 1/ 1,12/31")
    for day in days:
        for n, temperature in enumerate(temperatures):
            time = f"{day},{n // per_hour + 1},{(n % per_hour + 1) * 60 // per_hour}"
            lines.append(f"{time},?9?9,{temperature},0,80,101325,0,0,300,{100 * n}" + ",0" * 21)
    return "\n".join(lines)


DRY_BULB = {"column": "Dry Bulb Temperature"}
TYPICAL = epw([1, 2, 3], days=("1995,5,31", "1984,6,15"))
EPW = {
    "hours end": (epw([1, 2, 3]), DRY_BULB, [2, 3]),
    "radiation": (epw([1, 2, 3]), {"column": "global horizontal radiation"}, [100, 200]),
    "standard time": (
        epw([1, 2, 3], offset="-5.0"),
        DRY_BULB | {"zone": "America/New_York", "start": HOURS[2]},
        [2, 3],
    ),
    "half an hour ahead": (epw([1, 2, 3, 4], offset="0.5"), DRY_BULB, [2.5, 3.5]),
    "typical year": (TYPICAL, DRY_BULB | {"typical_year": True}, [2, 3]),
    "missing": (epw([1, 99.9, 3]), DRY_BULB | {"fill": "interpolate"}, [2, 3]),
    "half hours": (epw([0, 0, 1, 3, 2, 4], per_hour=2), DRY_BULB, [2, 3]),
}


@pytest.mark.parametrize(("content", "keys", "values"), EPW.values(), ids=EPW)
def test_epw(read, content, keys, values):
    assert read(content, **keys) == values


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook():
    book = openpyxl.Workbook()
    for row in [("time", "kW"), *BY_TIME.items()]:
        book.worksheets[0].append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def tar():
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("load.csv"))
    return stream.getvalue()


KW = {"column": "kW"}
ARCHIVES = {
    "zip": (zipped({"a/": "", "a/load.csv": CSV, "__MACOSX/a/._load.csv": "x", "README.txt": "notes"}), KW),
    "any name": (zipped({"load.dat": CSV}), KW),
    "gzip": (gzip.compress(CSV.encode("utf-16")), KW),
    "a code page": (zipped({"a.csv": CSV.replace("kW", "電力").encode("cp932")}), {"column": "電力"}),
    "workbook in zip": (zipped({"load.xlsx": workbook()}), KW),
    "workbook in gzip": (gzip.compress(workbook()), KW),
    "JSON": (gzip.compress(json.dumps(BY_TIME).encode()), {}),
    "weather": (zipped({"a.epw": epw([1, 2, 3]), "a.stat": "x", "a.ddy": "x"}), DRY_BULB),
}


@pytest.mark.parametrize(("content", "keys"), ARCHIVES.values(), ids=ARCHIVES)
def test_archives(read, content, keys):
    assert read(content, **keys) == [2, 3]


ENTITY = '<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY a "2000">]>'
AEST = {"zone": BRISBANE}
REFUSALS = [
    ('{"a": [1,\n2,]}', {}, "line 2, column .: is not valid JSON"),
    ('{"2026-06-15": 1, "2026-06-15": 2}', {}, "the key '2026-06-15' twice"),
    ("[" * 100 + "]" * 100, {}, "more deeply than the limit"),
    ("[" * 100_000 + "]" * 100_000, {}, "nested more deeply"),
    ([{str(n): 1} for n in range(8000)], {}, "over the limit of 2,000,000 records"),
    ({"error": "no key", "data": []}, PRICE, "has no table with data in it"),
    ({"a": BY_TIME, "b": BY_TIME}, {}, "has the tables 'a', 'b'; choose one, as in path = \"a\""),
    ({"a": {"watts": BY_TIME}}, {"path": "a.wats"}, "path 'a': has no 'wats'.*did you mean 'watts'"),
    ({"a": COLUMNS}, {"column": "prize"}, "path 'a': has no column 'prize'; did you mean 'price'"),
    ({"a": COLUMNS | {"price": [1, 2]}}, PRICE, "'price' has 2 values, but 'time' has 5"),
    ({"a": COLUMNS | {"price": [1, True, 3, 4, 5]}}, PRICE, "path 'a', record 2: column 'price': 'true' is not"),
    (records("period_end"), PRICE, "the times are headed 'period_end'"),
    (CSV, KW | {"path": "a"}, "is not JSON"),
    (ENTITY + feed(IMPORT).replace("2000", "&a;"), {}, "line 1: has a DOCTYPE"),
    (feed("<a>" * 100), {}, "limit of 64 levels"),
    (feed(IMPORT)[:-20], {}, "line 3: is not valid XML"),
    (feed(IMPORT).replace("2000", "2 kWh"), {}, "line 2: the value '2 kWh' is not a number"),
    (feed(IMPORT).replace(">3600<", ">0<"), {}, "a duration above 0"),
    (feed(reading_type(1, uom=169), HOURLY), {}, "no interval readings of electricity .*uom 169"),
    (feed(reading_type(2), reading_type(3, 19), HOURLY), {}, "not linked to one ReadingType"),
    (TWO_WAYS, {}, "has the channels 'Import', 'Export'; name one"),
    (TWO_POINTS, {}, 'where = { UsagePoint = "1" }'),
    (REGISTER, {}, "marked as cumulative"),
    (feed(IMPORT), {"values": "meter"}, "not a cumulative reading"),
    (feed(reading_type(1, uom=38), HOURLY), {"values": "energy"}, "which is not energy"),
    (TWO_NMIS, AEST, "has the meters '6001', '6002'"),
    (nem12(E1), {"column": "B1"}, "has no channel 'B1'"),
    (PART_NULL, AEST, "line 3: column 'E1 .kW.': 'null' marks a missing value"),
    (nem12(E1, channel("E2", [], quality="N")), AEST | {"column": ["E1", "E2"]}, "marks a missing value"),
    (nem12(E1, E2_FINER), {"column": ["E1", "E2"]}, "line 5: its interval is 15 minutes, but that of line 3"),
    (nem12(E1, channel("E1", [1] * 6)), AEST, "line 5: .* also the time of line 3"),
    (nem12(E1).replace("0.5,", ""), {}, "line 3: a day of 30-minute intervals has 48 values"),
    (nem12(E1).replace("0.5,", "x,"), AEST, "line 3: .*'x' is not a number"),
    (nem12(E1).replace("0.5,", '"1,234",'), AEST, "line 3: '1,234' is not a plain number"),
    (nem12(E1, E2_FINER.replace("200", "2OO")), AEST, "line 4: '2OO' is not a record"),
    (nem12(E1).removesuffix("900\n"), {}, "seems cut short"),
    (nem12(channel("E1", [], unit="MJ")), {}, "'MJ' is not a unit of NEM12"),
    ("100,NEM13,202606160400,MDP,RETAILER\n250,6001\n900", {}, "is NEM13"),
    (TYPICAL, DRY_BULB, "set typical_year = true"),
    (epw([1, 99.9, 3]), DRY_BULB, "line 6: column 'Dry Bulb Temperature .°C.': .* missing value"),
    (epw([1, "2,5", 3]), DRY_BULB, "line 6: the row has 36 fields"),
    (epw([1, 2, 3], offset="CET"), DRY_BULB, "line 1: LOCATION must end with"),
    (zipped({"in/a.csv": CSV.replace(",2\n", ",x\n")}), KW, "member 'a.csv': line 3: column 'kW': 'x'"),
    (zipped({"a.csv": CSV, "b.csv": CSV}), KW, "holds several files, 'a.csv', 'b.csv'"),
    (zipped({}), KW, "no file in it"),
    (zipped({"a.zip": zipped({"a.csv": CSV})}), KW, "an archive inside an archive"),
    (zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), KW, "not compressed by the usual method"),
    (zipped({"a.csv": CSV}, zipfile.ZIP_STORED).replace(b",2\n", b",7\n"), KW, "is damaged"),
    (gzip.compress(CSV.encode())[:-9], KW, "not a readable gzip archive"),
    (gzip.compress(bytes(2**20)) * (MAX_DATA_BYTES // 2**20 + 1), KW, "unpacked; the limit is 128 MiB"),
    (zipped({"[Content_Types].xml": ENTITY}), KW, "declares XML entities"),
    (zipped({"mimetype": "", "content.xml": ""}), KW, "OpenDocument"),
    (tar(), KW, "a tar archive"),
    (bz2.compress(CSV.encode()), KW, "a bzip2 archive"),
    (lzma.compress(CSV.encode()), KW, "an xz archive"),
    (b"7z\xbc\xaf\x27\x1c", KW, "a 7z archive"),
    (b"SQLite format 3\0", KW, "an SQLite database"),
    (b"\x89HDF\r\n", KW, "HDF5 or NetCDF"),
    (b"PAR1", KW, "a Parquet file"),
    ("<!DOCTYPE html><html><table></table></html>", KW, "a web page"),
    ("<Publication_MarketDocument><a>1</a></Publication_MarketDocument>", KW, "XML but not Green Button"),
]


@pytest.mark.parametrize(("content", "keys", "message"), REFUSALS, ids=[message for *_, message in REFUSALS])
def test_refusals(read, content, keys, message):
    with pytest.raises(CaseError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    "content",
    [
        [[1, 2], [3, 4]],
        {"samples": [{"name": "low", "a": 1, "b": 2}, {"name": "high", "a": 3, "b": 4}]},
        gzip.compress(b"a,b\n1,2\n3,4\n"),
    ],
    ids=["lists", "records", "gzip"],
)
def test_samples_and_power_curves(write, tmp_path, content):
    spec = TableFile(file=write(content))
    assert read_matrix(spec, tmp_path, 2).values.tolist() == [[1, 2], [3, 4]]
    columns = [0, 1] if isinstance(content, list) else ["a", "b"]
    assert read_columns(spec, tmp_path, columns).values.tolist() == [[1, 2], [3, 4]]


def test_a_history_of_meter_data(write, tmp_path):
    spec = TimedFile(file=write(nem12(E1, channel("E1", [2] * 6, day="20260616"), channel("B1", []))))
    days = read_history(spec, tmp_path, ["E1"], Horizon(2, 60, "2026-07-01T01:00+10:00", BRISBANE))
    assert [values.tolist() for values in days.values()] == [[[2, 3]], [[4, 4]]]


def test_a_live_json_file_needs_no_line_end(tmp_path):
    horizon = Horizon(2, 60, "2026-06-15T00:00+00:00", "UTC")
    live = LiveProvider(horizon, 0, {}, simulated=False)
    table = msgspec.convert({"file": "load.json"}, SeriesTable)
    for value, end in [(1, "\n"), (20, "")]:
        (tmp_path / table.file).write_text(f'{{"2026-06-15T00:00Z": {value}, "2026-06-15T01:00Z": 2}}{end}')
        source = InputSource(tmp_path / "site.toml", horizon, provider=live)
        assert (source.series("load", table).tolist(), source.warnings) == ([value, 2], [])


def test_a_live_file_is_read_again_unless_it_is_cut_short(tmp_path):
    horizon = Horizon(2, 60, "2026-06-15T01:00+00:00", "UTC")
    live = LiveProvider(horizon, 0, {}, simulated=False)
    table = msgspec.convert({"file": "load.xml.gz"}, SeriesTable)
    later = feed(reading_type(1), meter_reading(1, [0, 5000, 6000]))
    for text, values, is_kept in [(feed(IMPORT), [2, 3], False), (later[:-30], [2, 3], True), (later, [5, 6], False)]:
        (tmp_path / table.file).write_bytes(gzip.compress(text.encode()))
        source = InputSource(tmp_path / "site.toml", horizon, provider=live)
        assert source.series("load", table).tolist() == values
        assert any("the earlier values are kept" in warning for warning in source.warnings) == is_kept
