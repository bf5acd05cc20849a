"""What a release offers to programs, seen from outside. tests/stored/make.py records it, and the tests compare it."""

import inspect
import json
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

from click.testing import CliRunner
from commands import free_address, wait_until

STORED = Path(__file__).resolve().parents[1] / "stored"
INPUTS = STORED / "inputs"
SITE_LCS = ["diesel", "battery", "pump", "house", "tie"]
MIDNIGHT = datetime(2026, 6, 1, tzinfo=UTC).timestamp()
# The hours at which the stored site was stopped, and at which it is made to plan again.
STOPPED_AT, RESUMED_AT = 2.5, 3.0
# The replays that are stored: their case, and whether they are masked.
REPLAYS = {"clear": ("site", False), "masked": ("site", True), "custom": ("custom", False)}
REPLAY_UNTIL = "2026-06-01T05:00"

# Runs the command with the time of day that its first argument, a file, holds.
_WITH_SET_CLOCK = (
    "import pathlib, runpy, sys, time; clock = pathlib.Path(sys.argv.pop(1));"
    "time.time = lambda: float(clock.read_text()); runpy.run_module('microdispatch', run_name='__main__')"
)


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def invoke(*arguments):
    """Run a command in this process, and return click's result."""
    group = import_module("microdispatch.cli").commands
    return CliRunner().invoke(group, [*map(str, arguments)], standalone_mode=False, catch_exceptions=False)


def describe_commands():
    """Return each command's arguments, by position, and its options, by each of their spellings."""
    group = import_module("microdispatch.cli").commands
    described = {}
    for name, command in {"": group, **group.commands}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each.param_type_name == "option"]
        described[name] = {f"argument {place}": _describe_parameter(each) for place, each in enumerate(arguments)}
        for option in options:
            described[name] |= dict.fromkeys([*option.opts, *option.secondary_opts], _describe_parameter(option))
    return described


def _describe_parameter(parameter):
    info = parameter.to_info_dict()
    kind = info["type"]
    described = {key: info.get(key) for key in ("required", "nargs", "multiple", "envvar", "is_flag")}
    # Versions of click differ in how they say that there is no default.
    has_default = isinstance(info["default"], str | int | float) and info["default"] is not False
    described["default"] = info["default"] if has_default else None
    described["type"] = kind["param_type"]
    described["range"] = [kind.get(key) for key in ("min", "min_open", "max", "max_open")]
    described["choices"] = list(kind.get("choices", []))
    return described


def describe_python():
    """Return the parameters of each public function, class and method, and None for each other public attribute."""
    described = {}
    for module_name in ("microdispatch", "microdispatch.study"):
        module = import_module(module_name)
        for name in module.__all__:
            value = getattr(module, name)
            described[f"{module_name}.{name}"] = _parameters(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                for attribute in {*dir(value), *getattr(value, "__dataclass_fields__", ())}:
                    if not attribute.startswith("_") or attribute == "_repr_html_":
                        described[f"{module_name}.{name}.{attribute}"] = _parameters(getattr(value, attribute, None))
    importers = import_module("microdispatch.casefile.importers")
    described["microdispatch.casefile.importers.import_case"] = _parameters(importers.import_case)
    return described


def _parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [_parameter(each) for each in parameters if not each.name.startswith("_")]


def _parameter(parameter):
    if parameter.default is parameter.empty:
        default = "required"
    elif isinstance(parameter.default, str | int | float | None):
        default = repr(parameter.default)
    else:
        default = "an object"
    return f"{parameter.name} {parameter.kind.name} {default}"


def refusal_of(file, path, value):
    """Return why a file is refused that holds `value` at `path`, or "". `file` is "grid.toml", "faults" or a kind.

    `path` has dots between its keys, and `[]` after a key that holds a list of tables.
    """
    md = import_module("microdispatch")
    for key in reversed(path.split(".")):
        value = {key.removesuffix("[]"): [value] if key.endswith("[]") else value}
    agents = {"x": {"kind": "generator", "max_power": 1}}
    grid = {"slots": 1, "fixed_load": 0}
    try:
        if file == "faults":
            # The unknown key at the end keeps the run from starting.
            md.solve(md.build_case(agents, **grid), inline=True, faults=value | {"last": 0})
        elif file == "grid.toml":
            md.build_case(agents, **grid | value)
        else:
            md.build_case({"x": {"kind": file} | value}, **grid)
    except md.CaseError as error:
        return str(error)
    return ""


def field_paths(document, prefix=""):
    """Return the path of every key in a JSON document."""
    paths = set()
    if isinstance(document, dict):
        for key, value in document.items():
            paths |= {f"{prefix}{key}", *field_paths(value, f"{prefix}{key} ")}
    return paths


def copy_keys(release, folder):
    """Copy a release's test keys, with the permissions that git does not keep."""
    keys = shutil.copytree(release / "test-keys", folder / "keys")
    for secret in keys.glob("*/secret.toml"):
        secret.chmod(0o600)
    return keys


class OperatedSite:
    """The parties of inputs/site under `--operate`, on a time of day that stands still until it is set."""

    def __init__(self, folder, keys, masked, hour):
        self.folder = folder
        self.state = folder / "state"
        self._keys = keys
        self._masked = masked
        self._address = free_address()
        self._processes = []
        shutil.copytree(INPUTS / "site", folder / "site")
        self.set_hour(hour)

    def set_hour(self, hour):
        (self.folder / "next-clock").write_text(str(MIDNIGHT + 3600 * hour))
        (self.folder / "next-clock").replace(self.folder / "clock")

    def start_lcs(self):
        self._start(SITE_LCS, "agent", *(f"site/{name}.toml" for name in SITE_LCS), "--connect", self._address)

    def start_coordinator(self):
        options = ["--masked"] if self._masked else []
        self._start(["coordinator"], "coordinator", "site/grid.toml", "--bind", self._address, *options)

    def _start(self, names, *arguments):
        log = self.folder / f"{arguments[0]}.log"
        command = [sys.executable, "-P", "-c", _WITH_SET_CLOCK, self.folder / "clock", *arguments]
        command += ["--operate", "--state", "state", "--keys", self._keys]
        with log.open("wb") as stream:
            process = subprocess.Popen(command, cwd=self.folder, stdout=stream, stderr=stream)
        self._processes.append(process)
        wait_until(lambda: process.poll() is not None or log.read_text().count("http://") >= len(names))
        assert process.poll() is None, log.read_text()

    def ask(self, name, route, body=None):
        """GET a route, or PUT `body` to it. Return the JSON of the answer, even if that is a refusal."""
        url = (self.state / f"{name}.url").read_text().strip() + route
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(url, data, method="GET" if body is None else "PUT")
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
                return json.load(answer)
        except urllib.error.HTTPError as refusal:
            with refusal:
                return json.load(refusal)

    def wait_for_plans(self, hour):
        def has_planned(name):
            planned_at = self.ask(name, "/health")["planned_at"]
            return planned_at and datetime.fromisoformat(planned_at).timestamp() == MIDNIGHT + 3600 * hour

        wait_until(lambda: all(map(has_planned, [*SITE_LCS, "coordinator"])))

    def answers(self, names, routes):
        return {name: {route: self.ask(name, route) for route in routes} for name in names}

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()
