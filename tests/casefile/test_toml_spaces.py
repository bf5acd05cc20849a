"""Spaces and invisible marks that come with pasted text."""

import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.files import read_toml


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "grid.toml").write_bytes(text.encode(encoding))
        return read_toml(tmp_path / "grid.toml")

    return read_text


@pytest.mark.parametrize("mark", ["\u00a0", "\u202f", "\u2009", "\u3000", "\u200b", "\u200e", "\ufeff"], ids=ascii)
def test_outside_strings_they_are_space(read, mark):
    text = "slots~=~2~# it's\n~\n~[~admm~]\nlist = [1,~2]~".replace("~", mark)
    assert read(text) == {"slots": 2, "admm": {"list": [1, 2]}}


def test_a_no_break_space_in_windows_1252(read):
    assert read("slots\u00a0= 2", "cp1252") == {"slots": 2}


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ('"a~#~b"', "a~#~b"),
        (r'"a\"~\\"', 'a"~\\'),
        (r"'a~\'", "a~\\"),
        ('"""a"~\n""~""""', 'a"~\n""~"'),
        ("'''~'\n~'''''", "~'\n~''"),
        ('""', ""),
    ],
)
def test_inside_strings_they_stay(read, written, value):
    marks = "\u00a0\u200b"
    text = f'"k~"~=~[{written},~"~"]'.replace("~", marks)
    assert read(text) == {f"k{marks}": [value.replace("~", marks), marks]}


def test_a_space_inside_a_number_is_still_refused(read):
    with pytest.raises(CaseError, match="line 1, column 16"):
        read("fixed_load = 1\u00a0000")
