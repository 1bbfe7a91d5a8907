"""Labels in scripts that matplotlib's font lacks."""

import io

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from clbart._report import axes, fonts


def write_font(path, characters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 900))
    pen.lineTo((1000, 0))
    pen.closePath()
    glyphs, font = dict.fromkeys([".notdef", "triangle"], pen.glyph()), FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(dict.fromkeys(map(ord, characters), "triangle"))
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=900, descent=-100)
    font.setupNameTable({"familyName": path.stem, "styleName": "Regular", "psName": path.stem})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (tmp_path / "broken.ttf").write_text("no font")
    paths = [write_font(tmp_path / "Han.ttf", "男女"), write_font(tmp_path / "Hangul.ttf", "남")]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [*paths, tmp_path / "broken.ttf"])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    monkeypatch.setattr(fonts, "_installed", fonts._installed.__wrapped__)
    monkeypatch.setattr(fonts, "_families", fonts._families.__wrapped__)


def figure_of(*labels):
    figure, (panel,) = axes.panels(1, 1, 1.0)
    axes.name_rows(panel, labels)
    return figure


@pytest.mark.filterwarnings("error")
def test_each_character_comes_from_a_font_that_has_it(installed):
    figure, pdf = figure_of("τ: 男", "女, 남"), io.BytesIO()
    figure.savefig(pdf, format="pdf")
    assert b"Hangul" in pdf.getvalue()
    assert not figure.texts


def test_a_figure_says_when_no_font_will_do(installed):
    figure = figure_of("男", "ชาย")
    axes.render(lambda: figure)
    (note,) = figure.texts
    assert "Install one" in note.get_text()


def test_wide_characters_take_two_places_in_a_line():
    assert axes.label("男" * 12, width=12) == "男男男男男男\n男男男男男男"
