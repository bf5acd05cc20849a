"""Scenario matrices and power curves."""

import numpy as np
import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.tables.read import read_columns, read_matrix
from microdispatch.casefile.tables.spec import TableFile


@pytest.fixture
def file(tmp_path):
    def write(text, **keys):
        name = f"{len(list(tmp_path.iterdir()))}.csv"
        (tmp_path / name).write_text(text)
        return TableFile(file=name, **keys), tmp_path

    return write


@pytest.mark.parametrize(
    "text",
    [
        "5,6.5,7,8\n4,3,2,1",
        "5;6,5;7;8\n\n4;3;2;1;\n",
        "# from numpy\n5.0e+00 6.5e+00 7 8\n4 3 2 1",
        "Wind, in kW\nt1,t2,t3,t4\n5,6.5,7,8\n4,3,2,1\nSource: model",
        "1,2,3,4\n5,6.5,7,8\n4,3,2,1",
        ",0,1,2,3\n0,5,6.5,7,8\n1,4,3,2,1",
        "scenario,00:00,01:00,02:00,03:00\n17,5,6.5,7,8\n4,4,3,2,1\nMean,4.5,4.75,4.5,4.5",
        "high,5,6.5,7,8\nlow,4,3,2,1",
    ],
)
def test_matrix_layouts(file, text):
    assert read_matrix(*file(text, scale=2), 4).values.tolist() == [[10, 13, 14, 16], [8, 6, 4, 2]]


@pytest.mark.parametrize(
    ("text", "slots", "message"),
    [
        ("1,2\n5,6", 2, "line 1: .*set header = true or false"),
        ("0,15,30,45,60,75\n5,6,7,8,9,1", 6, "set header = true or false"),
        ("5,6,7\n8,9,1", 2, "3 columns of numbers, but the grid has 2 slots"),
        ("1,6\n2,9\n3,6\n4,9", 2, "first column holds labels"),
        ("5,6\n7,8\n9,1\n2,3", 4, "swapped"),
        ("5,x,7\n8,9,1", 3, "line 1: slot 2: 'x' is not a number"),
        ("5,6,7\n8,nan,1", 3, "line 2: slot 2: 'nan' marks a missing value"),
        ("5,6\n8,9,1\n8,9,1", 3, "line 1: the row has 2 cells"),
        ("5;6.125\n8;9", 2, "line 1: slot 2: .*decimal"),
        ("t3,t2,t1\n5,6,7", 3, "line 1: the header counts down"),
        ("a,b", 2, "no rows of numbers"),
    ],
)
def test_matrix_refusals(file, text, slots, message):
    with pytest.raises(CaseError, match=message):
        read_matrix(*file(text), slots)


def test_the_header_key_decides(file):
    assert read_matrix(*file("1,2,3,4\n5,6,7,8", header=False), 4).values.shape == (2, 4)
    assert read_matrix(*file("1,2\n5,6", header=True), 2).values.tolist() == [[5, 6]]


def test_a_saved_array_comes_back_exactly(tmp_path):
    samples = np.random.default_rng(0).uniform(0, 60, (2000, 24))
    np.savetxt(tmp_path / "w.csv", samples, delimiter=",")
    assert np.array_equal(read_matrix(TableFile(file="w.csv"), tmp_path, 24).values, samples)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("3,0\n12.5,225", [0, 1]),
        ("V27\nSpeed;Power;Cp\nm/s;kW;-\n3;0;0\n12,5;225;0,4", [0, 1]),
        ("Power [kW],Speed [m/s]\n0,3\n225,12.5", ["speed", 0]),
    ],
)
def test_columns_are_not_scaled(file, text, columns):
    assert read_columns(*file(text, scale=2), columns).values.tolist() == [[3, 0], [12.5, 225]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v,p\n3,0\n4,\n5,9", "line 3: column 'p': the cell is empty"),
        ("x,0\n4,1", "line 1: "),
        ("3\n4", "needs 2"),
        ("Power,Speed\n0,3\n9,4", 'speed_column = "Speed"'),
        ("Speed,Cp,Power\n3,0.1,0", 'power_column = "Power"'),
    ],
)
def test_column_refusals(file, text, message):
    with pytest.raises(CaseError, match=message):
        read_columns(*file(text), [0, 1])
