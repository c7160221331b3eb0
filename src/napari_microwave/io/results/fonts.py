"""Fonts for users' names, which may be in a script that Matplotlib's own font lacks."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def make_legible(figure: Figure) -> None:
    """Gives each text the installed fonts that its letters need."""
    for text in figure.findobj(Text):
        families = dict.fromkeys(map(_family_with, text.get_text()))
        if fallbacks := [family for family in families if family]:
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
        if None in families:
            text.set_text(spelt_out(text.get_text()))


def spelt_out(text: str) -> str:
    """With code points for the letters that no font has. Boxes would all look alike."""
    return "".join(c if _family_with(c) is not None else f"<U+{ord(c):04X}>" for c in text)


@cache
def _family_with(letter: str) -> str | None:
    """The family of an installed font that has it: "" for the default, None if there is none."""
    if letter == "\n" or _has(font_manager.findfont(font_manager.FontProperties()), letter):
        return ""
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        plain = (font.style, font.weight) == ("normal", 400)
        # The Last Resort font has a box for every letter.
        if plain and "Last" not in font.name and _has(font.fname, letter):
            return font.name
    return None


def _has(path: str, letter: str) -> bool:
    try:
        font = FT2Font(path)
        return bool(font.scalable and font.get_char_index(ord(letter)))
    except (OSError, RuntimeError):  # it was removed since Matplotlib listed it
        return False
