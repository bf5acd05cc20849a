"""Names in scripts that matplotlib's own font lacks."""

import io
import warnings

import pytest
from click.testing import CliRunner
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, get_data_path
from microdispatch.cli.reports import report
from microdispatch.report.figures import new_figure, save_figure
from microdispatch.study import build_case, solve


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    """The system's font files: none, until a test adds one."""
    files, fonts = [], font_manager.fontManager
    monkeypatch.setattr(fonts, "ttflist", [font for font in fonts.ttflist if font.fname.startswith(get_data_path())])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    return files


def tiny_font(path, letters):
    pen = TTGlyphPen(None)
    pen.moveTo((100, 0))
    pen.lineTo((500, 700))
    pen.lineTo((900, 0))
    pen.closePath()
    names, builder = [".notdef", "triangle"], FontBuilder(1000)
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(dict.fromkeys(map(ord, letters), "triangle"))
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 100)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Tiny", "styleName": "Regular"})
    builder.setupOS2(usWeightClass=400)
    builder.setupPost()
    builder.save(path)
    return str(path)


def named_figure():
    figure, (axes,) = new_figure(height=1.5, width=3)
    axes.plot([0, 1], label="風力 2")
    axes.set_xticks([0, 1], ["風力", "電池"])
    axes.legend()
    return figure, axes


def missing_glyphs(figure):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(io.BytesIO(), format="png")
    return [warning for warning in caught if "missing from font" in str(warning.message)]


def test_an_installed_font_is_used(installed, tmp_path):
    installed.append(tiny_font(tmp_path / "tiny.ttf", "風力電池"))
    figure, axes = named_figure()
    assert save_figure(figure, tmp_path / "plot.png") is None
    assert axes.get_legend().get_texts()[0].get_text() == "風力 2" and not missing_glyphs(figure)


def test_without_a_font_there_are_stand_ins_and_no_boxes(tmp_path):
    figure, axes = named_figure()
    assert missing_glyphs(figure)
    assert "[text 1] for 風力, [text 2] for 電池" in save_figure(figure, tmp_path / "plot.png")
    assert not missing_glyphs(figure)
    assert [text.get_text() for text in axes.get_xticklabels()] == ["[text 1]", "[text 2]"]
    assert axes.get_legend().get_texts()[0].get_text() == "[text 1] 2"


def test_an_svg_leaves_them_to_the_viewer(tmp_path):
    assert save_figure(named_figure()[0], tmp_path / "plot.svg") is None
    assert "風力 2</text>" in (tmp_path / "plot.svg").read_text(encoding="utf-8")


def test_the_command_says_once_what_to_install(tmp_path):
    unit = {"kind": "generator", "max_power": 5, "cost": {"linear": 2}}
    solve(build_case({"発電機": unit}, slots=1, fixed_load=3), inline=True, out=tmp_path)
    done = CliRunner().invoke(report, [str(tmp_path), "--picture", str(tmp_path / "plot.png")])
    assert done.exit_code == 0 and done.output.count("fonts-noto-cjk") == 1
