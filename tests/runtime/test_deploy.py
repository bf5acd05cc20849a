"""`microdispatch deploy`, without an engine."""

import re
import stat
import tomllib

import pytest
import yaml
from awkward_case import NAMES, write_awkward_case
from commands import free_address, microdispatch
from installed_copy import ROOT
from microdispatch.runtime.deployment import rendering
from microdispatch.runtime.deployment.layout import plain_name
from microdispatch.runtime.deployment.project import write_project
from microdispatch.study import CaseError, load_case, solve_central

GENERATOR = 'kind = "generator"\nmax_power = 9\n'
PUMP = """
class Pump:
    def __init__(self, horizon, low, high, file, own):
        assert (file, own) == ("absent.csv", {"file": "absent.bin", "class": "absent.py:A"})
        self.low, self.high = low, high

    def model(self, power):
        return 0, [power >= self.low, power <= self.high]
"""
CUSTOM_SITE = """kind = "site"
[[devices]]
name = "pump"
kind = "custom"
class = "pump.py:Pump"
parameters.low = { file = "low.csv", column = "kw" }
parameters.high = { file = "../high.csv", column = "kw" }
parameters.file = "absent.csv"
parameters.own = { file = "absent.bin", class = "absent.py:A" }
"""


def services_of(folder):
    return yaml.safe_load((folder / "docker-compose.yml").read_text(encoding="utf-8"))["services"]


def text_of(value):
    """As Compose reads it. A lone $ would begin a variable."""
    assert "$" not in value.replace("$$", "")
    return value.replace("$$", "$")


def mounted_files(service):
    binds = [mount for mount in service["volumes"] if isinstance(mount, dict) and mount["type"] == "bind"]
    assert all(mount["read_only"] for mount in binds)
    return {text_of(mount["target"]).removeprefix("/case/"): text_of(mount["source"]) for mount in binds}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_case(folder, unit=GENERATOR):
    folder.mkdir(parents=True)
    (folder / "grid.toml").write_text('slots = 1\nfixed_load = 1\nagents = ["unit"]\n')
    (folder / "unit.toml").write_text(unit)
    return folder


def test_the_root_files_are_the_generators_output(tmp_path):
    assert microdispatch("deploy", "paper", "--out", tmp_path).returncode == 0
    remedy = "run: microdispatch deploy paper --out . --force"
    assert (ROOT / "docker-compose.yml").read_text() == (tmp_path / "docker-compose.yml").read_text(), remedy
    assert (ROOT / "Dockerfile").read_bytes() == rendering.dockerfile("."), remedy


def test_each_party_mounts_only_its_own_files_key_and_folder(tmp_path):
    write_project("campus", tmp_path)
    services = services_of(tmp_path)
    assert set(mounted_files(services.pop("setup"))) == {"grid.toml"}
    assert set(services) == {"coordinator", *load_case("campus").names}
    for name, files in {
        "coordinator": {"grid.toml", "day.csv"},
        "wind": {"wind.toml", "turbine.csv", "day.csv"},
        "solar": {"solar.toml", "solar_samples.csv"},
        "van": {"van.toml", "electric_vehicle.py"},
        "lab": {"lab.toml"},
    }.items():
        assert set(mounted_files(services[name])) == files
    for name, service in services.items():
        files = mounted_files(service)
        for file, source in files.items():
            assert (tmp_path / source).read_bytes() == (ROOT / "configs" / "campus" / file).read_bytes()
        key, out = service["volumes"][len(files) :]
        assert (key["source"], key["read_only"]) == (f"keys-{name}", True)
        assert out == ("./out:/out" if name == "coordinator" else f"./out/agents/{name}:/out")
        assert service["user"] == "${MICRODISPATCH_UID:-10001}:${MICRODISPATCH_UID:-10001}"


def test_the_build_context_has_the_whole_package_and_no_case(tmp_path):
    write_project("paper", tmp_path)
    written, own = (tomllib.loads((folder / "pyproject.toml").read_text()) for folder in (tmp_path / "source", ROOT))
    for key in ("name", "version", "requires-python", "dependencies", "scripts"):
        assert written["project"][key] == own["project"][key]
    assert written["build-system"] == own["build-system"]
    assert sorted(written["tool"]["setuptools"]["packages"]) == sorted(own["tool"]["setuptools"]["packages"])
    assert not list((tmp_path / "source").rglob("grid.toml"))


def test_awkward_names_and_paths_stay_text(tmp_path):
    case, out = write_awkward_case(tmp_path), tmp_path / "project"
    write_project(case, out)
    services = services_of(out)
    assert len(services) == len(NAMES) + 2
    for name in NAMES:
        service = services[plain_name(name)]
        assert text_of(service["command"][1]) == f"/case/{name}.toml"
        for file, source in mounted_files(service).items():
            assert ".." not in file and not file.startswith("/")
            assert (out / source).resolve().is_relative_to(out)
            assert stat.S_IMODE((out / source).stat().st_mode) == 0o644
    copy = out / "configs" / case.name
    assert stat.S_IMODE(copy.stat().st_mode) == 0o700

    expected = solve_central(load_case(case)).power
    (tmp_path / "limit.csv").unlink()
    (tmp_path / "elsewhere" / "limit.csv").unlink()
    assert solve_central(load_case(copy)).power == expected


def test_service_names_are_valid_and_distinct():
    names = [*NAMES, "gen1", "1e3", "x-ray", "风", "电", "a" * 60, "a" * 61, plain_name("wind farm")]
    services = [plain_name(name) for name in names]
    assert len(set(services)) == len(names)
    assert all(re.fullmatch(r"(?!x-)[a-z][a-z0-9_.-]{0,39}", service) for service in services)
    assert plain_name("gen1") == "gen1"


def test_a_class_outside_the_case_is_copied_and_a_column_called_file_is_not(tmp_path):
    (tmp_path / "heater.py").write_text(
        "class Heater:\n"
        "    def __init__(self, horizon, file): pass\n"
        "    def model(self, power): return 0 * power, [power <= 0, power >= -1]\n"
    )
    site = (
        'kind = "site"\n'
        '[[devices]]\nname = "a"\nkind = "custom"\nclass = "../heater.py:Heater"\nparameters = { file = "none" }\n'
        '[[devices]]\nname = "b"\nkind = "generator"\n'
        'max_power = { file = "limits.csv", column = "kw", where = { file = "second" } }\n'
    )
    case = write_case(tmp_path / "case", site)
    (case / "limits.csv").write_text("file,kw\nfirst,3\nsecond,4\n")
    assert write_project(case, tmp_path / "project") == []
    files = mounted_files(services_of(tmp_path / "project")["unit"])
    assert [file.rpartition("/")[2] for file in files] == ["unit.toml", "heater.py", "limits.csv"]
    (tmp_path / "heater.py").unlink()
    assert load_case(tmp_path / "project" / "configs" / "case").names == ["unit"]


def test_a_module_that_the_image_may_lack_is_named(tmp_path):
    module = "microdispatch.configs.campus.electric_vehicle"
    van = (ROOT / "configs" / "campus" / "van.toml").read_text().replace("electric_vehicle.py", module)
    case = write_case(tmp_path / "case", van)
    (case / "grid.toml").write_text('slots = 24\nfixed_load = 1\nagents = ["unit"]\n')
    done = microdispatch("deploy", case, "--out", tmp_path / "project")
    assert done.returncode == 0
    assert f"warning: unit imports the module '{module}'" in done.stderr


def test_a_custom_devices_series_go_with_it(tmp_path):
    case = write_case(tmp_path / "case", CUSTOM_SITE)
    (case / "pump.py").write_text(PUMP)
    (case / "low.csv").write_text("kw\n0\n")
    (tmp_path / "high.csv").write_text("kw\n9\n")
    write_project(case, tmp_path / "project")
    mounted = mounted_files(services_of(tmp_path / "project")["unit"])
    assert {file.rpartition("/")[2] for file in mounted} == {"unit.toml", "pump.py", "low.csv", "high.csv"}
    (tmp_path / "high.csv").unlink()
    assert solve_central(load_case(tmp_path / "project/configs/case")).power["unit"] == pytest.approx([1])


@pytest.mark.parametrize("file", ["docker-compose.yml", "Dockerfile", "configs/paper/gen1.toml"])
def test_a_changed_file_is_overwritten_only_with_force(tmp_path, file):
    write_project("paper", tmp_path)
    written = contents(tmp_path)
    write_project("paper", tmp_path)
    (tmp_path / file).write_text("mine")
    (tmp_path / ".dockerignore").unlink()
    edited = contents(tmp_path)
    done = microdispatch("deploy", "paper", "--out", tmp_path)
    assert done.returncode == 2
    assert file in done.stderr and "--force" in done.stderr
    assert contents(tmp_path) == edited
    assert microdispatch("deploy", "paper", "--out", tmp_path, "--force").returncode == 0
    assert contents(tmp_path) == written


def test_a_case_is_never_overwritten_by_its_own_copy(tmp_path):
    (tmp_path / "limit.csv").write_text("kw\n9\n")
    unit = 'kind = "generator"\nmax_power = { file = "../../limit.csv", column = "kw" }\n'
    case = write_case(tmp_path / "configs" / "mine", unit)
    before = contents(tmp_path)
    with pytest.raises(CaseError, match="where the case itself is"):
        write_project(case, tmp_path, force=True)
    assert contents(tmp_path) == before


def test_the_projects_own_copy_can_be_edited_and_deployed_again(tmp_path):
    write_project(write_case(tmp_path / "case"), tmp_path / "project")
    copy = tmp_path / "project" / "configs" / "case"
    (copy / "grid.toml").write_text('slots = 1\nfixed_load = 1\nagents = ["unit", "spare"]\n')
    (copy / "spare.toml").write_text(GENERATOR)
    write_project(copy, tmp_path / "project", force=True)
    assert "spare" in services_of(tmp_path / "project")


@pytest.mark.parametrize(
    ("unit", "out", "message"),
    [
        ('kind = "generator"\nmax_power = { file = "gone.csv", column = "kw" }', "project", "gone.csv: no such file"),
        (GENERATOR, "a:b", "holds a colon"),
        (GENERATOR, "case/unit.toml", "cannot be made a folder"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(tmp_path, unit, out, message):
    case = write_case(tmp_path / "case", unit)
    before = contents(tmp_path)
    done = microdispatch("deploy", case, "--out", tmp_path / out)
    assert done.returncode == 2
    assert message in done.stderr and done.stderr.count("\n") == 1
    assert contents(tmp_path) == before


def test_a_service_gives_each_party_its_own_state_port_and_token(tmp_path):
    case, folder = write_awkward_case(tmp_path), tmp_path / "project"
    assert microdispatch("deploy", case, "--out", folder, "--operate").returncode == 0
    services, tokens = services_of(folder), contents(folder / "tokens")
    setup = services.pop("setup")
    assert setup["restart"] == "no" and "--operate" in setup["command"] and "tokens" not in str(setup)
    assert list(services) == [plain_name(name) for name in ("coordinator", *NAMES)]
    for port, (name, service) in enumerate(services.items(), start=8700):
        assert {"--operate", "--state=/state", f"--http=0.0.0.0:{port}", "--token-file=/token"} < {*service["command"]}
        assert (service["restart"], service["ports"]) == ("unless-stopped", [f"127.0.0.1:{port}:{port}"])
        assert service["healthcheck"]["test"][-1] == str(port)
        sources = {mount["target"]: mount["source"] for mount in service["volumes"]}
        assert (sources["/state"], sources["/token"]) == (f"state-{name}", f"./tokens/{name}")
        assert str(service).count("./tokens") == 1 and (folder / sources["/token"]) in tokens
    assert len(set(tokens.values())) == len(services)
    assert stat.S_IMODE((folder / "tokens").stat().st_mode) == 0o700
    assert "tokens" in (folder / ".dockerignore").read_text().split()
    write_project(case, folder, force=True, operate=True)
    assert contents(folder / "tokens") == tokens


def test_a_service_keeps_the_ports_that_files_name_and_needs_no_start(tmp_path):
    case = write_case(tmp_path / "case", GENERATOR + 'http = "10.0.0.7:8700"\ntoken_file = "elsewhere"\n')
    (case / "grid.toml").write_text('slots = 1\nfixed_load = { daily = { "00:00" = 1 } }\nagents = ["unit"]\n')
    (warning,) = write_project(case, tmp_path / "project", operate=True)
    assert "tokens/unit" in warning
    services = services_of(tmp_path / "project")
    assert services["unit"]["ports"] + services["coordinator"]["ports"] == [
        "127.0.0.1:8700:8700",
        "127.0.0.1:8701:8701",
    ]


def test_a_service_is_refused_a_wrong_file(tmp_path):
    case = write_case(tmp_path / "case", 'kind = "generator"\nmax_power = { file = "absent.csv", column = 1 }\n')
    with pytest.raises(CaseError, match=r"unit\.toml: max_power: .*absent\.csv"):
        write_project(case, tmp_path / "project", operate=True)
    assert not (tmp_path / "project").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--http 127.0.0.1:0", "--http: goes only with --operate"),
        ("--operate --state state --http nonsense", "--http: 'nonsense' is not an address"),
        ("--operate --state state --http 0.0.0.0:0", "--token-file: is required"),
        ("--operate --state state --http 127.0.0.1:0 --token-file absent", "--token-file: absent cannot be read"),
        ("other.toml --operate --state state --http 127.0.0.1:0", "--http: is for one LC"),
    ],
)
def test_the_http_option_is_checked(tmp_path, arguments, message):
    for name in ("unit", "other"):
        (tmp_path / f"{name}.toml").write_text(GENERATOR)
    done = microdispatch(
        "agent", "unit.toml", *arguments.split(), "--connect", free_address(), cwd=tmp_path, timeout=30
    )
    assert done.returncode == 2 and message in done.stderr, done.stderr
