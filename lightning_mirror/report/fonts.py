"""Users' names in figures: as plain text, in a font that has their letters."""

from __future__ import annotations

import unicodedata
from functools import lru_cache
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.text import Text

from .sizes import MAX_LABEL

# The label of a figure that goes into the page.
FOR_BROWSER = "for a browser"


def shortened(name: str, most: int) -> str:
    name, half = " ".join(name.split()), most // 2 - 1
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"


def write(text: Text, name: str, stand_in: str, most: int = MAX_LABEL) -> str:
    """Set ``text`` up for a name, and return the label: ``stand_in`` if it cannot be drawn.

    In the page the browser chooses the font, so there every name can be.
    """
    label = shortened(name, most)
    text.set(parse_math=False, usetex=False)
    properties = text.get_fontproperties().copy()
    if text.figure.get_label() == FOR_BROWSER:
        text.set_text(label)
        return label
    if _needs_shaping(label):
        label = stand_in
    elif not _covers(font_manager.findfont(properties), label):
        if path := next((path for path in _installed_fonts() if _covers(path, label)), None):
            properties.set_file(path)
            text.set_fontproperties(properties)
        else:
            label = stand_in
    text.set_text(label)
    return label


def _needs_shaping(label: str) -> bool:
    """Before 3.11, matplotlib sets Arabic and Hebrew backwards, and Indic vowels out of place."""
    return matplotlib.__version_info__ < (3, 11) and any(
        unicodedata.bidirectional(letter) in ("R", "AL") or unicodedata.category(letter) == "Mc"
        for letter in label
    )


def _covers(path: str, label: str) -> bool:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return False
    return bool(font.scalable) and all(font.get_char_index(ord(letter)) for letter in label)


@lru_cache(maxsize=1)
def _installed_fonts() -> list[str]:
    """Plain sans-serif faces first. Matplotlib's own list misses fonts installed after it."""

    def plainness(path: str) -> tuple[bool, bool, str]:
        name = Path(path).name.lower()
        return (
            any(s in name for s in ("bold", "italic", "oblique", "light")),
            "sans" not in name,
            name,
        )

    # "Last Resort" has a box for every letter.
    paths = [path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()]
    return sorted(paths, key=plainness)
