"""Files as markets and meters publish them."""

import csv
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.tables.read import read_columns, read_history, read_series
from microdispatch.casefile.tables.spec import SeriesFile, TableFile, TimedFile

BERLIN, NEW_YORK = "Europe/Berlin", "America/New_York"
ENTSOE = {"file": "series/entsoe_FR_2020.csv", "column": "Day-ahead Price [EUR/MWh]"}
SMARD_LOAD = {"file": "series/smard_load_15min_2024.csv", "column": "Netzlast", "scale": 4}
SMARD_PRICE = {"file": "series/smard_prices_2024.csv", "column": "Deutschland/Luxemburg"}
PJM = {"file": "series/pjm_da_hrl_lmps_2025.csv", "column": "system_energy_price_da"}
NYISO = {"file": "series/nyiso_rt_lbmp.csv", "column": "LBMP ($/MWHr)"}
UCSD = {"file": "series/ucsd_police_building.csv", "column": "realpower"}
RYE = {"file": "series/rye_microgrid_train.csv", "column": "wind_production", "timezone": "UTC"}
RTS_LOAD = {"file": "rts-gmlc/DAY_AHEAD_regional_Load.csv", "column": "2"}


def read(folder, keys, start, zone, slots, minutes=60):
    start = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).isoformat()
    return read_series(SeriesFile(**keys), folder, Horizon(slots, minutes, start, zone))


@pytest.mark.parametrize(
    ("keys", "start", "zone", "minutes", "expected"),
    [
        (ENTSOE, "2020-03-29", BERLIN, 60, [11.76, 11.05, 6.60]),
        (ENTSOE, "2020-10-25", BERLIN, 60, [10, 5.51, 0.15, 0.09, -0.10]),
        (ENTSOE, "2020-12-31T23:00", BERLIN, 30, [52.26, 52.26]),
        (SMARD_LOAD, "2024-03-31T01:00", BERLIN, 60, [34967.25, 8791.25 + 8801 + 8831 + 8809.75]),
        (SMARD_PRICE, "2024-03-31T01:00", BERLIN, 60, [66.71, 64.98]),
        (SMARD_PRICE, "2024-10-27T01:00", BERLIN, 60, [84, 82.23, 80.43, 79.41]),
        (PJM, "2025-03-09", NEW_YORK, 60, [38.88, 37.65, 39.25]),
        ({**PJM, "time_column": "datetime_beginning_ept"}, "2025-03-09", NEW_YORK, 60, [38.88, 37.65, 39.25]),
        ({**NYISO, "where": {"name": "capitl"}}, "2016-02-18T00:15", NEW_YORK, 15, [21.53, 21.42, 21.42]),
        ({**NYISO, "where": {"PTID": 61752}}, "2016-02-18T00:15", NEW_YORK, 15, [20.74, 20.59]),
        (UCSD, "2020-10-31T23:00", "America/Los_Angeles", 15, [38.484, 32.2, 34.68, 38.62]),
        (RYE, "2020-01-01T14:00", "Europe/Oslo", 60, [40.59, 67.86]),
        (RTS_LOAD, "2020-12-31T22:00", "UTC", 60, [1304.100425, 1223.351173]),
    ],
)
def test_known_values(shared_data, keys, start, zone, minutes, expected):
    assert read(shared_data, keys, start, zone, len(expected), minutes).values == pytest.approx(expected)


def test_a_whole_year_has_every_hour_once(shared_data):
    with open(shared_data / ENTSOE["file"]) as file:
        prices = [float(row[1]) for row in list(csv.reader(file))[1:] if row[1]]
    assert read(shared_data, ENTSOE, "2020-01-01", BERLIN, 8784).values.tolist() == prices


@pytest.mark.parametrize(
    ("keys", "start", "zone", "message"),
    [
        (NYISO, "2016-02-18T00:15", NEW_YORK, 'line 4: .*where = { "Name" = "CAPITL" }'),
        (ENTSOE, "2020-10-25T02:00", "UTC", "line 7157: .*set `timezone`"),
        ({**SMARD_PRICE, "column": "DE/AT/LU"}, "2024-01-01", BERLIN, "line 2: .*'-' marks a missing value"),
        ({**RTS_LOAD, "column": "4"}, "2020-01-01", "UTC", "no column '4'; choose from 'Year'"),
    ],
)
def test_what_needs_a_key_says_so(shared_data, keys, start, zone, message):
    with pytest.raises(CaseError, match=message):
        read(shared_data, keys, start, zone, 2, 15)


def test_power_curve(shared_data):
    curve = read_columns(TableFile(file="series/powercurve_VestasV27_225kW.csv"), shared_data, [0, 1]).values
    assert curve[[0, -1]].tolist() == [[3.02, 0.86], [18.19, 236.36]]


@pytest.mark.parametrize("file", ["DAY_AHEAD_wind.csv", "DERIVED_real_time_wind_hourly_mean.csv"])
def test_wind_history(shared_data, file):
    folder = shared_data / "rts-gmlc"
    history = read_history(TimedFile(file=file), folder, ["309_WIND_1", "122_WIND_1"], Horizon(24))
    assert len(history) == 366 and min(history) == datetime(2020, 1, 1, tzinfo=UTC)
    expected = np.loadtxt(folder / file, delimiter=",", skiprows=1, usecols=(4, 7))
    assert np.array_equal(np.hstack(list(history.values())), expected.T)
