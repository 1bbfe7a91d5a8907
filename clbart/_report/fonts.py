"""Finding fonts for labels in scripts that matplotlib's own lacks, such as Chinese or Thai."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

_NOTE = "Boxes stand for characters that no font here has. Install one, such as Noto, and redraw."


def _lacking(path: str, characters: frozenset[str]) -> frozenset[str]:
    font = font_manager.get_font(path)
    return frozenset(c for c in characters if not font.get_char_index(ord(c)))


@functools.cache
def _installed() -> list[tuple[str, str]]:
    """List paths and families, plain ones first. matplotlib's list lacks fonts installed lately."""

    def ranked() -> Iterator[tuple[bool, bool, str, str]]:
        for path in font_manager.findSystemFonts():
            with contextlib.suppress(OSError, RuntimeError, ValueError):  # Not one that it can use.
                entry = font_manager.ttfFontProperty(ft2font.FT2Font(path))
                if "lastresort" not in Path(path).stem.lower():  # It has a box for everything.
                    plain = (entry.style, entry.weight) == ("normal", 400)
                    yield not plain, "sans" not in entry.name.lower(), path, entry.name

    return [(path, family) for *_, path, family in sorted(ranked())]


@functools.lru_cache
def _families(characters: frozenset[str]) -> tuple[list[str], bool]:
    """Choose few families that have the characters, and say whether they have them all."""
    families, lacks = [], {font: _lacking(font[0], characters) for font in _installed()}
    while characters and lacks:
        path, family = best = min(lacks, key=lambda font: len(lacks[font] & characters))
        if characters <= lacks[best]:
            break
        font_manager.fontManager.addfont(path)
        families.append(family)
        characters &= lacks[best]
    return families, not characters


class LetteredFigure(Figure):
    """A figure that falls back on installed fonts, wherever and whenever it is drawn."""

    def draw(self, renderer: Any) -> None:
        """Draw it."""
        self._choose_fonts()
        super().draw(renderer)

    def fix_layout(self) -> None:
        """Lay it out once and for all, which spares each file a rehearsal."""
        self._choose_fonts()
        if engine := self.get_layout_engine():
            engine.execute(self)
        self.set_layout_engine(None)

    def _choose_fonts(self) -> None:
        texts = [text for text in self.findobj(Text) if not text.get_text().isascii()]
        used = frozenset(c for text in texts for c in text.get_text() if c.isprintable())
        if missing := _lacking(font_manager.findfont(font_manager.FontProperties()), used):
            families, complete = _families(missing)
            for text in texts:
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
            if not complete and all(text.get_text() != _NOTE for text in self.texts):
                self.text(0, 0, _NOTE, fontsize=5, va="bottom")
