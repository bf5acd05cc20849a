"""Store what the importable release of microdispatch writes and offers. README.md says how to run this.

`wire` and `file_keys` import the release's internal modules, so they must follow the layout of the release.
"""

import json
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "helpers"))
import microdispatch as md
import msgpack
import released
from commands import COMMAND, free_address, microdispatch
from msgspec import inspect
from released import INPUTS, REPLAY_UNTIL, REPLAYS, RESUMED_AT, SITE_LCS, STOPPED_AT, OperatedSite

# Journals hold the paths of their inputs, so everything is made under a path that says nothing of the machine.
WORK = Path("/tmp/microdispatch-stored")
KEY_WARNING = "# A TEST KEY. It is published with the source, so it protects nothing.\n"


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=1, sort_keys=True, ensure_ascii=False) + "\n", "utf-8")


def run(*arguments):
    done = microdispatch(*arguments, cwd=WORK)
    assert done.returncode == 0, done.stderr
    return done


def copy_state(source, target):
    """Copy a state folder, with each write-ahead log folded into its database to save room."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.url", ".*"))
    for path in target.glob("*.sqlite"):
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def journal(out, study="faults-study"):
    run("experiment", f"{study}.toml", "--out", study, "--jobs", 1)
    (out / study).mkdir()
    for name in ("journal.sqlite", "runs.csv"):
        shutil.copy(WORK / study / name, out / study)


def replay_journal(out):
    journal(out, "replay-study")


def keys(out):
    folder = out / "test-keys"
    for name in ["coordinator", *SITE_LCS]:
        run("keys", "--own", name, "--out", folder)
    done = run("keys", "--trust", *sorted(folder.glob("*.public.toml")), "--out", folder)
    (out / "key-fingerprints.txt").write_text(done.stdout)
    for secret in folder.glob("*/secret.toml"):
        secret.write_text(KEY_WARNING + secret.read_text())


def results(out):
    for name, options in {"clear": [], "masked": ["--masked"]}.items():
        run("run", "site", "--inline", "--out", f"result-{name}", *options)
        shutil.copytree(WORK / f"result-{name}", out / "results" / name, ignore=shutil.ignore_patterns(".*"))
    run("central", "site", "--out", "result-central")
    shutil.copytree(WORK / "result-central", out / "results" / "central", ignore=shutil.ignore_patterns(".*"))


def replays(out):
    @contextmanager
    def interrupt_after_three_slots(done, total):
        slots = iter(range(1, total + 1))

        def advance():
            if next(slots) == 3:
                raise KeyboardInterrupt

        yield advance

    for name, (case, masked) in REPLAYS.items():
        options = {"until": REPLAY_UNTIL, "inline": True, "masked": masked}
        md.replay(WORK / case, baselines=True, **options).save(out / "replays" / name / "whole")
        with suppress(KeyboardInterrupt):
            md.replay(WORK / case, out=WORK / f"replay-{name}", progress=interrupt_after_three_slots, **options)
        copy_state(WORK / f"replay-{name}" / "state", out / "replays" / name / "stopped" / "state")


def checkpoints(out):
    (out / "checkpoints").mkdir()
    for name, options in {"clear": [], "masked": ["--masked"]}.items():
        convex = checkpoints_of_run(out, "convex.toml", ["--delay-ms", "20", *options])
        switching = checkpoints_of_run(out, "grid.toml", options)
        stages = {
            "iterating": next(data for data, fields in convex if fields["history"]["iteration"] >= 3),
            "decided": next(data for data, fields in convex if fields["result"]),
            "searching": [data for data, fields in switching if fields["search_sweeps"] and fields["choices"]][-1],
        }
        for stage, data in stages.items():
            (out / "checkpoints" / f"{name}-{stage}.msgpack").write_bytes(data)


def checkpoints_of_run(out, grid_file, options):
    """Return the checkpoints that were seen during one run, each as its bytes and its fields."""
    address = free_address()
    common = ["--keys", out / "test-keys", "--out", "checkpointed"]
    coordinator = ["coordinator", f"site/{grid_file}", "--bind", address, *options]
    agent = [
        "agent",
        *(f"site/{lc}.toml" for lc in md.load_case(WORK / "site" / grid_file).names),
        "--connect",
        address,
    ]
    processes = [subprocess.Popen([*COMMAND, *each, *common], cwd=WORK) for each in (coordinator, agent)]
    seen = {}
    while processes[0].poll() is None:
        with suppress(FileNotFoundError):
            seen[(WORK / "checkpointed" / "checkpoint.msgpack").read_bytes()] = None
        time.sleep(0.005)
    assert [process.wait() for process in processes] == [0, 0]
    shutil.rmtree(WORK / "checkpointed")
    return [(data, msgpack.unpackb(data)) for data in seen]


def operate(out):
    for name, masked in {"clear": False, "masked": True}.items():
        folder = out / "operate" / name
        with closing(OperatedSite(WORK / f"operate-{name}", out / "test-keys", masked, hour=0)) as site:
            site.start_lcs()
            site.start_coordinator()
            for hour in (0, 1, 2):
                site.set_hour(hour)
                site.wait_for_plans(hour)
                site.ask("coordinator", "/measurement", {"fixed_load": 11 - 3 * hour})
            site.set_hour(STOPPED_AT)
            times = ["2026-06-01T04:00", "2026-06-01T05:00"]
            for party, route, body in [
                ("battery", "/measurement", {"energy": 6.5}),
                ("house", "/measurement", {"store/energy": 1.25, "roof/output": 0.75}),
                ("diesel", "/measurement", {"on": 1}),
                ("coordinator", "/series/fixed_load", {"times": times, "values": [7.25, 4.75]}),
                ("house", "/series/devices[1].forecast", {"times": times, "values": [0.25, 1.5]}),
                ("tie", "/series/buy_price", {"times": times, "values": [1.25, 0.5]}),
            ]:
                assert (answer := site.ask(party, route, body)) == {"warnings": []}, answer
            answers = {"stopped": site.answers(SITE_LCS, ["/setpoint", "/plan"])}
            site.close()
        copy_state(site.state, folder / "state")
        with closing(OperatedSite(WORK / f"resumed-{name}", out / "test-keys", masked, STOPPED_AT)) as site:
            shutil.copytree(folder / "state", site.state)
            site.start_lcs()
            # After a restart, c773e1b overlooks this stored measurement. The answers must be those that heed it.
            assert site.ask("house", "/measurement", {"roof/output": 0.75}) == {"warnings": []}
            site.set_hour(RESUMED_AT)
            site.start_coordinator()
            site.wait_for_plans(RESUMED_AT)
            parties = [*SITE_LCS, "coordinator"]
            answers["resumed"] = site.answers(parties, ["/setpoint", "/plan", "/health"])
            write_json(folder / "answers.json", answers)
            if not masked:
                write_json(out / "http.json", {party: http_fields(site, party) for party in parties})


def http_fields(site, party):
    prose = ("description", "summary", "title", "example", "examples")
    paths = released.field_paths(site.ask(party, "/openapi.json"))
    return sorted(path for path in paths if path.startswith(("paths", "components")) and not {*path.split()} & {*prose})


def commands_and_python(out):
    write_json(out / "commands.json", released.describe_commands())
    write_json(out / "python.json", released.describe_python())


def file_keys(out):
    """Store each key of each file, with the words that it may hold. A nested table stands once."""
    import microdispatch.agents.devices  # noqa: F401
    from microdispatch.agents.kinds import KINDS
    from microdispatch.casefile.grid import GridKeys
    from microdispatch.protocol.faults import FaultPlan

    def walk(kind, path, found, seen):
        if isinstance(kind, inspect.UnionType):
            for each in kind.types:
                walk(each, path, found, seen)
        elif isinstance(kind, inspect.LiteralType):
            found[path] += kind.values
        elif isinstance(kind, inspect.ListType) and isinstance(kind.item_type, inspect.StructType):
            walk(kind.item_type, f"{path}[]", found, seen)
        elif isinstance(kind, inspect.StructType) and kind.cls not in seen:
            seen.add(kind.cls)
            for field in kind.fields:
                inner = f"{path}.{field.encode_name}".removeprefix(".")
                found[inner] = []
                walk(field.type, inner, found, seen)

    files = {"grid.toml": GridKeys, "faults": FaultPlan} | {name: kind.spec for name, kind in KINDS.items()}
    described = {file: {} for file in files}
    seen = set()
    for file, record in files.items():
        seen.discard(record)
        walk(inspect.type_info(record), "", described[file], seen)
    # The roster is an argument of its own in Python, and every stored case has it.
    del described["grid.toml"]["agents"]
    write_json(out / "file-keys.json", described)


def wire(out):
    """Store each message twice, as hexadecimal text: with only its required fields, and with all of them."""
    from microdispatch.protocol import codec, messages

    def sample(kind, whole):
        match kind:
            case inspect.UnionType():
                return sample(next(each for each in kind.types if not isinstance(each, inspect.NoneType)), whole)
            case inspect.StructType():
                fields = [field for field in kind.fields if whole or field.required]
                values = {field.name: value_of(field, whole) for field in fields}
                return kind.cls(**values)
            case inspect.ListType():
                return [sample(kind.item_type, whole)]
            case inspect.TupleType():
                return tuple(sample(each, whole) for each in kind.item_types)
            case inspect.DictType():
                return {"text": sample(kind.value_type, whole)}
            case inspect.LiteralType():
                return kind.values[0]
        plain = {inspect.IntType: 7, inspect.FloatType: 0.5, inspect.StrType: "text", inspect.BoolType: True}
        return (plain | {inspect.BytesType: bytes(range(8))})[type(kind)]

    def value_of(field, whole):
        special = {"version": messages.VERSION, "start": "2026-06-01T00:00:00+02:00", "timezone": "Europe/Oslo"}
        return special.get(field.name) or sample(field.type, whole)

    stored = {}
    for receiver, union in {"coordinator": messages.ToCoordinator, "agent": messages.ToAgent}.items():
        stored[receiver] = {}
        for kind in inspect.type_info(union).types:
            for form, whole in {"least": False, "whole": True}.items():
                stored[receiver][f"{kind.tag} {form}"] = codec.encode(sample(kind, whole)).hex()
    write_json(out / "wire.json", stored)


STEPS = [journal, replay_journal, keys, results, replays, checkpoints, operate, commands_and_python, file_keys, wire]

if __name__ == "__main__":
    destination, *chosen = sys.argv[1:]
    Path(destination).mkdir(parents=True, exist_ok=True)
    shutil.copytree(INPUTS, WORK)
    try:
        for step in STEPS:
            if not chosen or step.__name__ in chosen:
                step(Path(destination).absolute())
    finally:
        shutil.rmtree(WORK)
