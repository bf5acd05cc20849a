"""The docs' examples run as written, and their links and key tables are whole."""

import json
import re
import shlex
import shutil
import subprocess

import key_tables
import msgspec
import paper
import pytest
from commands import free_address, microdispatch
from manual import BLOCK, ROOT, follow, page
from microdispatch import study
from microdispatch.casefile import settings
from microdispatch.protocol import faults, messages


def test_tutorial(tmp_path):
    assert "central solve: optimal" in follow("tutorial.md", tmp_path)
    assert paper.read_result(tmp_path / "plan")["fixed_load"][11:13] == [44.5, 43]
    assert (tmp_path / "plan" / "report.html").exists()


def test_custom_device(tmp_path):
    assert re.search(r"van +0.00 +-11.00 +-4.00 +0.00", follow("custom-devices.md", tmp_path))


def test_python_api(tmp_path):
    assert follow("python.md", tmp_path).startswith("optimal 14.06")
    assert [name for name in study.__all__ if f"`{name}" not in page("python.md")] == []


def test_faults(tmp_path):
    assert follow("faults.md", tmp_path).count("optimal: ") == 4


def test_wind(tmp_path):
    follow("wind.md", tmp_path)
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


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    for path in [ROOT / "README.md", *pages]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
            linked = path.parent / target if target else path
            assert linked.exists(), (path.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [path.name for path in pages if path.relative_to(ROOT).as_posix() not in readme] == []


def test_replay(tmp_path):
    (shown,) = [text for _, language, text in BLOCK.findall(page("replay.md")) if language == "text"]
    assert shown in follow("replay.md", tmp_path)
    assert [key for key in study.Replay.__struct_fields__ if f"`{key}`" not in page("replay.md")] == []


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_connecting_a_site_with_curl(tmp_path, start):
    text = page("operate.md")
    for port in ("8700", "8701", "8702"):
        text = text.replace(f"127.0.0.1:{port}", free_address().removeprefix("tcp://"))
    for file, language, block in BLOCK.findall(text):
        if file:
            (tmp_path / file).parent.mkdir(exist_ok=True)
            (tmp_path / file).write_text(block, encoding="utf-8")
        elif language == "console":
            service, *calls = (shlex.split(line)[1:] for line in block.splitlines())
    start(*service[1:-1], cwd=tmp_path)
    answers = [json.loads(subprocess.check_output([*call, "--noproxy", "*"])) for call in calls]
    assert answers[1:4] == [{"warnings": []}] * 3
    assert answers[4]["status"] in ("optimal", "last_plan") and abs(answers[4]["power"]) <= 3
