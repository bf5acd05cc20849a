"""Bad input gets one message with the file, the place and the cause."""

import os

import paper
import pytest
from commands import microdispatch
from microdispatch.study import CaseError, build_case, load_case, solve

MISTAKES = {
    "wrong length": ("gen1", "max_power = 70", "max_power = [70, 70]", "max_power: has 2 values, but the grid has 8"),
    "NaN": ("grid", "47, 60", "nan, 60", "fixed_load, slot 3: must be a finite number"),
    "min above max": (
        "gen2",
        "min_power = 5",
        "min_power = [5, 5, 5, 90, 5, 5, 5, 5]",
        "min_power, slot 4: 90 is above",
    ),
    "non-convex": ("gen1", "0.006", "[0, 0, 0, 0, -1, 0, 0, 0]", "cost.quadratic, slot 5: -1 is negative"),
    "β above α": ("wind", "1.76", "2.76", "sell_price, slot 2: 2.76 is above buy_price, 2.2"),
    "misspelt key": ("load1", "max_power", "max_pwer", "max_pwer: unknown key; did you mean 'max_power'?"),
    "missing LC": ("grid", '"wind"', '"wind", "sun"', "agents: 'sun' is listed, but"),
    "missing table": ("gen1", "= 70", '= { file = "no.csv", column = "x" }', "max_power: "),
    "duplicate name": ("grid", '"gen2"', '"gen1"', "agents: 'gen1' is a duplicate name"),
}
MORE_MISTAKES = {
    "text for a number": ("gen1", "= 70", '= [1, "70"]', "max_power, slot 2: expected a number, got text"),
    "true for a number": ("gen1", "ramp_up = 30", "ramp_up = true", "ramp_up: expected a number, got true or false"),
    "infinite": ("gen1", "ramp_up = 30", "ramp_up = inf", "ramp_up: must be a finite number"),
    "huge": ("gen1", "= 70", "= 1e300", "max_power: must lie within"),
    "missing key": ("gen1", "max_power = 70", "", "max_power: this key is required"),
    "misspelt inner key": ("gen1", "linear", "liner", "cost.liner: unknown key; did you mean 'linear'?"),
    "misspelt farm key": ("wind", "weibull_shape", "weibul_shape", "farms[1].weibul_shape: unknown key; did you mean"),
    "misspelt kind": ("gen1", '"generator"', '"generater"', "kind: there is no kind 'generater'; did you mean"),
    "misspelt choice": (
        "grid",
        "[admm]",
        '[admm]\nschedule = "paralel"',
        "admm.schedule: cannot be 'paralel'; did you",
    ),
    "bent points": (
        "gen1",
        "quadratic = 0.006, linear = 14",
        "points = [[0, 0], [9, 90], [70, 95]]",
        "cost.points: the cost is not convex at point 2",
    ),
    "short points": (
        "gen1",
        "quadratic = 0.006, linear = 14",
        "points = [[0, 0], [9, 90]]",
        "cost.points, slot 1: end at 9",
    ),
    "both cost forms": ("gen1", "quadratic = 0.006", "points = [[0, 0], [70, 1]]", "cost: give either"),
    "convex utility": ("load1", "-0.2", "0.2", "utility.quadratic, slot 1: 0.2 is positive"),
    "unreachable energy": (
        "load1",
        "min_power = 5",
        "min_energy = 999",
        "min_energy: is 999, but max_power allows only 240",
    ),
    "unreachable ramp": (
        "gen1",
        "ramp_down = 30",
        "ramp_down = 1\ninitial_power = 99",
        "ramp_down, slot 1: reaches 98",
    ),
    "two sources": ("wind", "seed = 1", "forecast = 1", "farms: give one of"),
    "impossible correlation": (
        "wind",
        "correlation = 0.5",
        "correlation = -0.9",
        "farm_correlation: is not a possible",
    ),
    "too many samples": ("wind", "seed = 1", "sample_count = 1000000000", "sample_count: is 1,000,000,000"),
    "not TOML": ("gen1", "= 70", "= 7 0", "is not valid TOML"),
    "later format": ("grid", "format = 1", "format = 2", "format: this release reads format 1, not 2"),
    "too many slots": ("grid", "slots = 8", "slots = 1000000000", "slots: is 1,000,000,000; the limit"),
    "path as a name": ("grid", '"gen2"', '"../gen2"', "agents: '../gen2' is used as a file name"),
    "reserved name": ("grid", '"gen2"', '"grid"', "agents: 'grid' is reserved"),
    "no such zone": (
        "grid",
        "slots",
        'timezone = "Europe/Berln"\nslots',
        "timezone: 'Europe/Berln' is not a time zone; did",
    ),
    "repeated hour": (
        "grid",
        "slots",
        'timezone = "Europe/Paris"\nstart = "2020-10-25T02:30"\nslots',
        "start: the clocks",
    ),
}


def spoiled(tmp_path, file, old, new):
    case = paper.copy(tmp_path / "case")
    paper.edit(case / f"{file}.toml", old, new)
    return case


@pytest.mark.parametrize("mistake", MISTAKES)
def test_run_exits_2_with_one_message(tmp_path, mistake):
    file, old, new, words = MISTAKES[mistake]
    done = microdispatch("run", spoiled(tmp_path, file, old, new), "--out", tmp_path / "out")
    assert (done.returncode, done.stdout) == (2, "")
    assert f"{file}.toml: {words}" in done.stderr
    assert done.stderr.count("error:") == 1
    assert not (tmp_path / "out" / "result.json").exists()


@pytest.mark.parametrize("mistake", MISTAKES | MORE_MISTAKES)
def test_load_case_names_file_key_and_cause(tmp_path, mistake):
    file, old, new, words = (MISTAKES | MORE_MISTAKES)[mistake]
    with pytest.raises(CaseError) as caught:
        load_case(spoiled(tmp_path, file, old, new))
    assert f"{file}.toml: {words}" in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_toml_saved_on_windows_reads_the_same(tmp_path, encoding):
    case = paper.copy(tmp_path / "case")
    (case / "grid.toml").write_text((paper.FOLDER / "grid.toml").read_text("utf-8"), "utf-8")
    for path in case.iterdir():
        path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    result = solve(load_case(case), inline=True)
    paper.assert_optimum(result)
    assert result.units.money == "¢"


def test_a_cost_that_is_non_convex_only_by_rounding_is_accepted():
    unit = {
        "kind": "generator",
        "max_power": 30,
        "cost": {"points": [[0, 0], [10, 333.334], [20, 666.666], [30, 1000]]},
    }
    assert solve(build_case({"unit": unit}, slots=1, fixed_load=15), inline=True).net_cost == pytest.approx(
        500, rel=1e-4
    )


def test_a_huge_file_and_a_pipe_are_refused_unread(tmp_path):
    case = paper.copy(tmp_path / "case")
    os.truncate(case / "gen1.toml", 2**30)
    with pytest.raises(CaseError, match="the limit is 16 MiB"):
        load_case(case)
    (case / "gen1.toml").unlink()
    os.mkfifo(case / "gen1.toml")
    with pytest.raises(CaseError, match="not a regular file"):
        load_case(case)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return 1 / 0", "device.py, line 5: ZeroDivisionError"),
        ("return -cp.sum_squares(power), [power <= 1, power >= 0]", "not convex"),
        ("return 0, [power <= 1, power >= 2]", "no schedule meets"),
        ("return 0, [power == cp.Variable(2, boolean=True)]", "not convex"),
        ("return 0", "TypeError"),
        ("return 0, [True, 'x']", "class: "),
    ],
)
def test_mistakes_in_a_users_device(tmp_path, body, words):
    code = (
        f"import cvxpy as cp\nclass Device:\n def __init__(self, horizon): pass\n def model(self, power):\n  {body}\n"
    )
    (tmp_path / "device.py").write_text(code)
    with pytest.raises(CaseError, match=words):
        build_case({"own": {"kind": "custom", "class": "device.py:Device"}}, folder=tmp_path, slots=2, fixed_load=1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run papr", "did you mean 'paper'?"),
        ("run paper --faults nothing", "no such file; the shipped faults are"),
        ("run starter --faults crashes", "kill[1]: there is no LC 'gen1'"),
        ("run paper --loss nan", "loss"),
        ("run paper --out /dev/null/out", "cannot be made a folder"),
        ("coordinator paper --bind 5555", "is not an address such as"),
        ("coordinator paper --faults crashes", "only `run` can kill"),
        ("agent missing.toml", "missing.toml: no such file"),
    ],
)
def test_bad_arguments(tmp_path, arguments, words):
    done = microdispatch(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_too_many_processes_suggest_workers(tmp_path):
    resource = pytest.importorskip("resource")
    names = [f"unit{number}" for number in range(100)]
    (tmp_path / "grid.toml").write_text(f"slots = 1\nfixed_load = 50\nagents = {names}")
    for name in names:
        (tmp_path / f"{name}.toml").write_text('kind = "generator"\nmax_power = 1')
    cramped = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))}
    done = microdispatch("run", tmp_path, **cramped)
    assert (done.returncode, "--workers" in done.stderr) == (2, True)
    assert microdispatch("run", tmp_path, "--workers", 2, **cramped).returncode == 0
