"""Named ranges and print titles, on which old versions of openpyxl fail or print."""

import openpyxl
from microdispatch.casefile.tables.formats.workbook import read_workbook
from openpyxl.workbook.defined_name import DefinedName


def test_a_sheet_with_names_is_read_in_silence(tmp_path, capsys):
    book, path = openpyxl.Workbook(), tmp_path / "named.xlsx"
    sheet = book.active
    sheet.append(["load"])
    sheet.append([5])
    sheet.print_title_rows = "1:1"
    sheet.defined_names["load"] = DefinedName("load", attr_text="Sheet!$A$2")
    book.save(path)
    assert len(read_workbook(path.read_bytes(), path)) == 1
    assert capsys.readouterr().out == ""
