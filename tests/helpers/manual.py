"""Reading a page of the docs, and doing what it says."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from commands import microdispatch

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"(?:^`([^`\n]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def page(name):
    (path,) = (ROOT / "docs").rglob(name)
    return path.read_text(encoding="utf-8")


def blocks(name, language):
    """The page's blocks in that language, apart from those that are files."""
    return [text for file, other, text in BLOCK.findall(page(name)) if other == language and not file]


def save(folder, file, text):
    (folder / file).parent.mkdir(exist_ok=True)
    (folder / file).write_text(text, encoding="utf-8")


def follow(name, folder):
    """Save each block that is headed by a file name, and run the others. Returns what was printed.

    A command must succeed, unless its line ends in `# exits with N`.
    """
    printed = ""
    for file, language, text in BLOCK.findall(page(name)):
        if file:
            save(folder, file, text)
        elif language == "python":
            printed += subprocess.check_output([sys.executable, "-c", text], cwd=folder, text=True)
        elif language == "sh":
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                stated = re.search(r"# exits with (\d+)$", line)
                done = microdispatch(*arguments, cwd=folder)
                assert (program, done.returncode) == ("microdispatch", int(stated[1]) if stated else 0), done.stderr
                printed += done.stdout
    return printed


def assert_shown(name, printed):
    """The page has `text` blocks, and they are whole lines of what was printed, in order.

    A `…` stands for any lines if it is alone on its line, and otherwise for any part of that line.
    """
    shown = blocks(name, "text")
    assert shown, f"{name} shows no output"
    rest = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
    for block in shown:
        for passage in filter(None, re.split(r"^…\n", block, flags=re.MULTILINE)):
            found = re.search("^" + ".*".join(map(re.escape, passage.split("…"))), rest, re.MULTILINE)
            assert found, f"{name} shows\n{passage}\nbut what was printed from there on is\n{rest}"
            rest = rest[found.end() :]


def follow_and_compare(name, folder):
    printed = follow(name, folder)
    assert_shown(name, printed)
    return printed
