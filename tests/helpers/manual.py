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


def follow(name, folder):
    """Save each block that is headed by a file name, and run the others. Returns what was printed."""
    printed = ""
    for file, language, text in BLOCK.findall(page(name)):
        if file:
            (folder / file).parent.mkdir(exist_ok=True)
            (folder / file).write_text(text, encoding="utf-8")
        elif language == "python":
            printed += subprocess.check_output([sys.executable, "-c", text], cwd=folder, text=True)
        elif language == "sh":
            for program, *arguments in map(shlex.split, text.splitlines()):
                done = microdispatch(*arguments, cwd=folder)
                assert (program, done.returncode) == ("microdispatch", 0), done.stderr
                printed += done.stdout
    return printed
