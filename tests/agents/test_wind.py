"""The scenario models, statistically."""

from pathlib import Path

import numpy as np
import pytest
from microdispatch.agents.scenarios.keys import FarmSpec
from microdispatch.agents.scenarios.wind_model import WindModel
from microdispatch.casefile.series.source import InputSource
from microdispatch.study import Horizon, build_case, load_case, solve
from scipy import stats

COUNT = 40_000
FARMS = [
    FarmSpec(rated_power=10, weibull_scale=8, weibull_shape=2, autocorrelation=0.8),
    FarmSpec(rated_power=10, weibull_scale=6, weibull_shape=1.5, autocorrelation=0.6),
    FarmSpec(rated_power=10, weibull_scale=10, weibull_shape=3, autocorrelation=0.7),
]
CORRELATION = [[1, 0.6, 0.2], [0.6, 1, -0.1], [0.2, -0.1, 1]]


def speeds(farms, correlation=0.0, minutes=60):
    model = WindModel(farms, correlation, InputSource(Path("wind.toml"), Horizon(6, minutes)))
    return np.array(list(model.speeds(COUNT, np.random.default_rng(0))))


def normal_scores(values):
    return stats.norm.ppf(stats.rankdata(values, axis=-1) / (values.shape[-1] + 1))


def wind_device(table, **grid):
    wind = {"kind": "wind", "max_power": 3000, "buy_price": 2, "sell_price": 1} | table
    return build_case({"wind": wind}, fixed_load=0, **grid).load_agents()[0].device


@pytest.mark.parametrize("slot", [0, 5])
def test_speeds_are_weibull(slot):
    for farm, sample in zip(FARMS, speeds(FARMS, CORRELATION)[slot], strict=True):
        assert stats.kstest(sample, stats.weibull_min(farm.weibull_shape, scale=farm.weibull_scale).cdf).pvalue > 0.01


@pytest.mark.parametrize("minutes", [60, 15])
def test_correlation_in_time_is_per_hour_and_across_farms_is_steady(minutes):
    scores = normal_scores(speeds(FARMS, CORRELATION, minutes))
    for slot in (0, 5):
        assert np.corrcoef(scores[slot]) == pytest.approx(np.array(CORRELATION), abs=0.02)
    for number, farm in enumerate(FARMS):
        expected = [farm.autocorrelation ** (lag * minutes / 60) for lag in range(6)]
        assert np.corrcoef(scores[:, number])[0] == pytest.approx(expected, abs=0.02)


def test_a_speed_forecast_has_the_stated_error():
    forecast = [9, 10, 11, 12, 13, 14]
    sample = speeds([FarmSpec(rated_power=1, speed_forecast=forecast, speed_error=1.5)])[:, 0]
    assert sample.mean(axis=1) == pytest.approx(forecast, abs=0.03)
    assert sample.std(axis=1) == pytest.approx([1.5] * 6, abs=0.03)


@pytest.mark.parametrize(
    ("turbine", "power"),
    [
        ({"rated_power": 63, "cut_in_speed": 2, "rated_speed": 8}, [0, 7, 63, 63, 0]),
        ({"power_curve": [[3, 1], [5, 9], [15, 29]], "turbines": 2}, [0, 10, 38, 58, 0]),
    ],
)
def test_power_curves(turbine, power):
    farm = {"speed_forecast": [1, 4, 10, 25, 26], "speed_error": 0} | turbine
    assert wind_device({"farms": [farm], "sample_count": 2, "mean_sample_count": 2}, slots=5).mean == pytest.approx(
        power
    )


def test_the_saa_optimum_settles_as_samples_grow():
    case = load_case("paper").changed({"wind.buy_price": 30, "wind.sell_price": 2})

    def promises(count, seed):
        result = solve(case.changed({"wind.sample_count": count, "wind.seed": seed}), inline=True)
        return np.array(result.power["wind"])

    limit = promises(100_000, 99)
    assert 1 < limit.min() <= limit.max() < 59
    errors = [
        np.mean([np.abs(promises(count, seed) - limit).mean() for seed in range(3)]) for count in (50, 800, 12_800)
    ]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_history_adds_whole_days_of_errors_and_leaves_out_the_planned_day(tmp_path):
    for name, error in ("forecasts", 0), ("actuals", 1):
        rows = [
            f"2026-01-{day:02} {hour:02}:00,{50 + error * day},{50 - 3 * error * day * (hour > 0)}"
            for day in range(1, 15)
            for hour in range(24)
        ]
        (tmp_path / f"{name}.csv").write_text("\n".join(["time,north,south", *rows]))
    farms = [{"column": "north", "capacity": 60}, {"column": "south", "capacity": 100}]
    history = {"forecasts": {"file": "forecasts.csv"}, "actuals": {"file": "actuals.csv"}, "farms": farms}
    device = wind_device({"history": history}, slots=2, start="2026-01-05T00:00", folder=tmp_path)
    expected = {(min(50 + day, 60) + 50, min(50 + day, 60) + 50 - 3 * day) for day in range(1, 15) if day != 5}
    assert set(map(tuple, device.scenarios.samples)) == expected


def test_the_four_rts_gmlc_farms_keep_their_correlations(shared_data):
    files = {"forecasts": "DAY_AHEAD_wind.csv", "actuals": "DERIVED_real_time_wind_hourly_mean.csv"}
    columns = ["309_WIND_1", "317_WIND_1", "303_WIND_1", "122_WIND_1"]
    # A forecast far from both limits, so that nothing is clipped.
    farms = [{"column": column, "capacity": 2000, "forecast": 1000} for column in columns]
    history = {key: {"file": name} for key, name in files.items()} | {"farms": farms}
    drawn = wind_device({"history": history}, slots=24, folder=shared_data / "rts-gmlc").scenarios.for_mean
    forecasts, actuals = (
        np.loadtxt(shared_data / "rts-gmlc" / name, delimiter=",", skiprows=1)[:, 4:] for name in files.values()
    )
    errors = (actuals - forecasts).reshape(-1, 24, 4)
    assert np.corrcoef(drawn.T) == pytest.approx(np.corrcoef(errors.sum(axis=2).T), abs=0.05)
    assert drawn.var(axis=0) == pytest.approx(errors.sum(axis=2).var(axis=0), rel=0.08)
    assert drawn.var(axis=0).sum() > 1.3 * errors.var(axis=0).sum()


def test_a_real_power_curve_holds_its_last_value_up_to_cut_out(shared_data):
    path = shared_data / "series" / "powercurve_VestasV27_225kW.csv"
    table = np.genfromtxt(path, delimiter=",", skip_header=1)
    farm = {"speed_forecast": [1, table[10, 0], 22, 26], "speed_error": 0, "power_curve": {"file": path}}
    assert wind_device({"farms": [farm]}, slots=4).mean == pytest.approx([0, table[10, 1], table[-1, 1], 0])
