"""`check` lists every error in one round, and none that only follows from another."""

import json

import paper
import pytest
from commands import microdispatch
from microdispatch.runtime.case_check import find_errors

GRID = 'slots = 2\nfixed_load = 1\nagents = ["tie"]\n'
TIE = 'kind = "grid"\nmax_import = 5\nbuy_price = 1\n'
SITE = """kind = "site"
max_import = [1]
[[devices]]
name = "pump"
kind = "load"
max_power = [1, 2, 3]
[[devices]]
name = "engine"
kind = "generator"
max_power = true
"""


def write(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.toml").write_text(text)
    return folder


def places(errors, folder):
    return [": ".join(error.replace(f"{folder}/", "").split(": ")[:2]) for error in errors]


def test_one_round_finds_the_errors_of_every_file(tmp_path):
    write(
        tmp_path,
        grid='slots = 2\nfixed_load = { file = "no.csv" }\nagents = ["tie", "gone", "engine", "torn", "site"]\n'
        '[admm]\nrho = "big"\nmax_iteration = 3',
        tie='kind = "grid"\nmax_imprt = 5\nmax_export = [1, 2, 3]\nbuy_price = [1]\nsell_price = 0\none_way = 3',
        engine='kind = "generator"\nmax_power = 5\ncost = { liner = 1, quadratic = "x" }',
        torn="kind = ",
        site=SITE,
    )
    done = microdispatch("check", tmp_path, "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["ok"]) == (2, False)
    assert done.stderr.splitlines() == [*(f"error: {error}" for error in found["errors"]), "14 errors"]
    assert sorted(places(found["errors"], tmp_path)) == [
        "engine.toml: cost.liner",
        "engine.toml: cost.quadratic",
        "grid.toml: admm.max_iteration",
        "grid.toml: admm.rho",
        "grid.toml: agents",
        "grid.toml: fixed_load",
        "site.toml: devices[1].max_power",
        "site.toml: devices[2].max_power",
        "site.toml: max_import",
        "tie.toml: buy_price",
        "tie.toml: max_export",
        "tie.toml: max_imprt",
        "tie.toml: one_way",
        "torn.toml: is not valid TOML",
    ]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"tie": TIE.replace("max_import", "max_imprt")}, ["tie.toml: max_imprt"]),
        ({"tie": 'kind = "grid"'}, ["tie.toml: max_import", "tie.toml: buy_price"]),
        ({"tie": 'kind = "gird"\nmax_import = 5'}, ["tie.toml: kind"]),
        ({"tie": 'kind = "generator"\nmax_power = [1]\nmin_power = 3'}, ["tie.toml: max_power"]),
        ({"tie": 'kind = "generator"\nmax_power = "9"\nmin_power = 3'}, ["tie.toml: max_power"]),
        (
            {"grid": GRID + 'strat = "2026-01-01"', "tie": TIE.replace("= 1", '= { daily = { "00:00" = 1 } }')},
            ["grid.toml: strat"],
        ),
        ({"grid": GRID.replace("2", '"2"'), "tie": TIE + "colour = 1"}, ["grid.toml: slots", "tie.toml: colour"]),
        ({"grid": GRID.replace('"tie"', '"tie", "Tie", "../x"')}, ["grid.toml: agents"] * 2),
        ({"grid": GRID.replace('"tie"', "")}, ["grid.toml: agents"]),
        ({"grid": GRID + "format = 2\nnew_key = 1"}, ["grid.toml: format"]),
    ],
)
def test_no_error_is_a_consequence_of_another(tmp_path, files, expected):
    write(tmp_path, **({"grid": GRID, "tie": TIE} | files))
    assert sorted(places(find_errors(tmp_path / "grid.toml"), tmp_path)) == sorted(expected)


@pytest.mark.parametrize("name", ["paper", "paper-3block", "campus", "island", "starter", "breezy"])
def test_a_sound_case_has_none(name):
    assert find_errors(paper.FOLDER.parent / name / "grid.toml") == []


def test_a_sound_case_as_json_and_in_silence():
    done = microdispatch("check", "campus", "--json", "--quiet")
    found = json.loads(done.stdout)
    assert (done.returncode, done.stderr, found["ok"], found["errors"]) == (0, "", True, [])
    assert (found["grid"]["horizon"]["slots"], found["agents"]["battery"]["kind"]) == (96, "storage")


def test_a_case_that_is_not_there_is_one_error(tmp_path):
    done = microdispatch("check", tmp_path / "nowhere", "--json")
    assert (done.returncode, len(json.loads(done.stdout)["errors"]), done.stderr.count("\n")) == (2, 1, 1)
