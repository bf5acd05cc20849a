"""The docs' examples run as written, and their links and key tables are whole."""

import itertools
import json
import re
import shlex
import shutil
import subprocess

import key_tables
import msgspec
import paper
import pytest
from commands import free_address, microdispatch, wait_until
from manual import BLOCK, ROOT, assert_shown, blocks, follow, follow_and_compare, page, save
from microdispatch import study
from microdispatch.casefile import settings
from microdispatch.protocol import faults, messages


def test_from_the_first_run_to_a_plan_of_your_site(tmp_path):
    follow_and_compare("first-run.md", tmp_path)
    assert "central solve: optimal" in follow_and_compare("plan-your-site.md", tmp_path)
    assert paper.read_result(tmp_path / "plan")["fixed_load"][11:13] == [44.5, 43]
    assert (tmp_path / "plan" / "report.html").exists()


def test_custom_device(tmp_path):
    assert re.search(r"van +0.00 +-11.00 +-4.00 +0.00", follow_and_compare("custom-devices.md", tmp_path))


def test_python_api(tmp_path):
    (shown,) = [text for _, language, text in BLOCK.findall(page("python.md")) if language == "text"]
    assert follow("python.md", tmp_path).split() == shown.split()
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert [name for name in study.__all__ if f"`{name}" not in page("python.md")] == []


def test_faults(tmp_path):
    assert follow("faults.md", tmp_path).count("optimal: ") == 4


def test_wind(tmp_path):
    follow_and_compare("wind.md", tmp_path)
    (tmp_path / "grid.toml").write_text('slots = 4\nfixed_load = 100\nagents = ["wind"]')
    assert microdispatch("run", tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("module", "pages"),
    [(settings, "cases.md operate.md"), (faults, "faults.md"), (messages, "protocol.md")],
)
def test_every_key_is_documented(module, pages):
    text = " ".join(map(page, pages.split()))
    records = [
        value for value in vars(module).values() if isinstance(value, type) and issubclass(value, msgspec.Struct)
    ]
    keys = {key for record in records for key in record.__struct_encode_fields__}
    assert keys
    assert {key for key in keys if not re.search(rf"\b{key}\b", text)} == set()


def test_the_tables_of_an_lcs_keys_are_those_that_the_code_states():
    pages = [path.read_text(encoding="utf-8") for path in (ROOT / "docs").rglob("*.md")]
    assert sorted(key_tables.MARKED_TABLE.findall("".join(pages))) == sorted(key_tables.records())
    for text in pages:
        assert text == key_tables.brought_up_to_date(text), "run tests/helpers/key_tables.py"


def test_every_result_field_is_documented():
    assert [key for key in study.Result.__struct_fields__ if f"`{key}`" not in page("commands.md")] == []


def test_links_lead_somewhere_and_the_index_lists_every_page():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    for path in [ROOT / "README.md", *pages]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
            linked = path.parent / target if target else path
            assert linked.exists(), (path.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert "](docs/README.md)" in (ROOT / "README.md").read_text(encoding="utf-8")
    listed = {"README.md", *re.findall(r"\]\(([^)#]*)\)", page("README.md"))}
    assert {path.relative_to(ROOT / "docs").as_posix() for path in pages} - listed == set()


def test_each_page_of_the_short_path_ends_by_pointing_to_the_next():
    path = re.findall(r"^\d\. .*\]\(start/(.*?)\)", page("README.md"), re.MULTILINE)
    assert sorted(path) == sorted(file.name for file in (ROOT / "docs" / "start").iterdir())
    for name, following in itertools.pairwise(path):
        assert f"]({following})" in page(name).splitlines()[-1]


@pytest.mark.parametrize(
    "name", ["savings", "series", "troubleshooting", "evaluation", "commands", "cases", "replay", "security"]
)
def test_a_page_shows_what_its_commands_print(name, tmp_path):
    follow_and_compare(f"{name}.md", tmp_path)


def test_the_method_shows_the_progress_of_a_real_run():
    done = microdispatch(*shlex.split(blocks("method.md", "sh")[0])[1:])
    assert_shown("method.md", done.stderr + done.stdout)


@pytest.mark.parametrize("printed", ["cost 15\nend\n", "net cost 1\nend\n", "end\ncost 1\n", "cost 1\n"])
def test_output_that_differs_from_a_page_is_noticed(printed, monkeypatch):
    monkeypatch.setattr("manual.page", lambda _: "```text\ncost 1\n…\nen…\n```\n")
    assert_shown("page.md", "cost 1\nmore\nend\n")
    with pytest.raises(AssertionError, match="but what was printed"):
        assert_shown("page.md", printed)


def test_every_field_of_a_replay_is_documented():
    assert [key for key in study.Replay.__struct_fields__ if f"`{key}`" not in page("replay.md")] == []


@pytest.mark.parametrize("name", ["go-live.md", "operate.md"])
def test_operate_lists_the_live_pages_as_shown(name, tmp_path, start):
    def without_ports(lines):
        return {re.sub(r":\d+$", "", line) for line in lines}

    for file, _, text in BLOCK.findall(page("savings.md")):
        if file:
            save(tmp_path, file, text)
    command, *shown = blocks(name, "console")[0].splitlines()
    service = start(*shlex.split(command)[2:], cwd=tmp_path)
    service.wait_for(shown[0])
    wait_until(lambda: service.output.count("http://") >= len(shown) - 1)
    assert without_ports(shown) <= without_ports(service.output.splitlines())


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_connecting_a_site_with_curl(tmp_path, start):
    addresses = {port: free_address().removeprefix("tcp://") for port in ("8700", "8701", "8702")}

    def on_free_ports(text):
        return re.sub(r"127\.0\.0\.1:(870\d)", lambda found: addresses[found[1]], text)

    def words(line):
        return shlex.split(on_free_ports(line))[1:]

    def answer(line):
        return json.loads(subprocess.check_output([*words(line), "--noproxy", "*"]))

    for file, _, text in BLOCK.findall(page("go-live.md")):
        if file:
            save(tmp_path, file, on_free_ports(text))
    service, *calls = blocks("go-live.md", "console")[1].splitlines()
    start(*words(service)[1:-1], cwd=tmp_path)
    answers = [answer(call) for call in calls]
    assert answers[1:4] == [{"warnings": []}] * 3
    assert answers[4]["status"] in ("optimal", "last_plan") and abs(answers[4]["power"]) <= 3
    (shown,) = blocks("go-live.md", "json")
    assert answers[4].keys() == json.loads(shown).keys()
    assert [key for key in answers[4] if f"`{key}`" not in page("http.md")] == []
    call, shown = blocks("http.md", "console")[0].splitlines()
    assert answer(call) == json.loads(shown)
