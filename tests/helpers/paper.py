"""The optimum of the paper's case, as published with the project's design (solved centrally with Clarabel)."""

import json
import shutil

import pytest
from microdispatch import configs

FOLDER = configs.FOLDER / "paper"
NAMES = ["gen1", "gen2", "gen3", "load1", "load2", "load3", "wind"]
POWER = {
    "gen1": [5.0587, 8.7444, 20.7227, 32.7010, 46.5221, 39.1509, 28.0939, 17.0370],
    "gen2": [5] * 8,
    "gen3": [10] * 8,
    "load1": [-14.8482, -14.7377, -14.3783, -14.0190, -13.6043, -13.8255, -14.1572, -14.4889],
    "load2": [-26.5655, -26.4918, -26.2522, -26.0126, -25.7362, -25.8836, -26.1048, -26.3259],
    "load3": [-8.6450, -8.5149, -8.0921, -7.6694, -7.1816, -7.4417, -7.8320, -8.2222],
    "wind": [60] * 8,
}
PRICE = [14.0607, 14.1049, 14.2487, 14.3924, 14.5583, 14.4698, 14.3371, 14.2044]


def read_result(folder):
    return json.loads((folder / "result.json").read_text())


def assert_optimum(result):
    """`result` is a Result, or the content of result.json."""
    status, power, price = (
        result[key] if isinstance(result, dict) else getattr(result, key) for key in ("status", "power", "price")
    )
    assert status == "optimal"
    assert price == pytest.approx(PRICE, abs=0.01)
    assert list(power) == NAMES
    for name in NAMES:
        assert power[name] == pytest.approx(POWER[name], abs=0.02), name


def copy(folder, admm=""):
    shutil.copytree(FOLDER, folder)
    with (folder / "grid.toml").open("a", encoding="utf-8") as file:
        file.write(f"\n[admm]\n{admm}\n")
    return folder


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")
