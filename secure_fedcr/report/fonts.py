"""Fonts for letters that matplotlib's own lacks, from among those on this machine."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text


def _drawn(path: str, letters: set[str]) -> set[str]:
    with suppress(OSError, RuntimeError):  # the font has been removed, or is damaged
        font = font_manager.get_font(path)
        return {letter for letter in letters if font.get_char_index(ord(letter))}
    return set()


def _installed() -> list[font_manager.FontEntry]:
    """Upright fonts, the plainest first. matplotlib's list is a cache, which lacks any that were installed later."""
    fonts = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in fonts.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):  # such as a font of coloured pictures
            fonts.addfont(path)
    own = Path(matplotlib.get_data_path())  # it holds a font that has a box for every letter
    upright = [entry for entry in fonts.ttflist if entry.style == "normal" and own not in Path(entry.fname).parents]
    return sorted(upright, key=lambda entry: ("Sans" not in entry.name, "Mono" in entry.name, entry.name))


@lru_cache(8)
def fallbacks(text: str) -> list[str]:
    """The families that `text` needs besides the usual one. Letters that no font has stay boxes."""
    missing = {letter for letter in text if not letter.isascii()}
    missing -= _drawn(font_manager.findfont(font_manager.FontProperties()), missing)
    offers = {entry.name: _drawn(entry.fname, missing) for entry in _installed()} if missing else {}
    families = []
    while any(offer & missing for offer in offers.values()):
        best = max(offers, key=lambda name: len(offers[name] & missing))
        families.append(best)
        missing -= offers[best]
    return families


def with_fonts_for(text: str, ax: Axes) -> Axes:
    """Let the labels on `ax` draw every letter of `text`."""
    if families := fallbacks(text):
        for label in ax.findobj(Text):
            if not label.get_text().isascii():
                label.set_fontfamily([*label.get_fontfamily(), *families])
    return ax
