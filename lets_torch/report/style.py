"""What all figures share: colours, fonts for any script, and ways to be shown.

They are built without pyplot, which keeps global state.
"""

import io
import re
import unicodedata
import warnings
from bisect import bisect_left
from itertools import accumulate
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

from ..io.output import whole_file

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#333333")
FAINT = "#c9ced4"

_REGULAR_WEIGHT = 400
# Unicode's classes for letters that run from right to left, and for marks that combine with a letter.
_CLASSES_THAT_NEED_SHAPING = ("R", "AL", "NSM")


class Picture(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def write(self, path: Path) -> None:
        """Save the figure in the format that the suffix of `path` names."""
        with whole_file(path) as file:
            self.savefig(file, format=path.suffix[1:].lower(), dpi=self.dpi)

    def write_vectors(self, stem: Path) -> None:
        """Save the figure as SVG and as PDF, with text that can be edited, under `stem` and each suffix."""
        find_fonts(self)
        with whole_file(stem.with_suffix(".svg")) as file:
            file.write(with_live_text(self))
        # Many journals refuse the default, Type 3 fonts.
        with rc_context({"pdf.fonttype": 42}):
            self.write(stem.with_suffix(".pdf"))


def picture(width: float, height: float) -> Picture:
    """Return an empty figure of this size in inches."""
    return Picture((width, height), dpi=110, layout="constrained")


def literal(text: object, longest: int = 28) -> str:
    """Return a user's words as a label that Matplotlib draws as they are, cut to the width of `longest` letters."""
    words = re.sub(r"[\x00-\x1f]", " ", str(text))
    # A Chinese or Japanese character takes the room of two letters.
    widths = [2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in words]
    if sum(widths) > longest:
        fitting = bisect_left(list(accumulate(widths)), longest)
        words = words[:fitting] + "\u2026"
    # Matplotlib would hide a label with a leading underscore, and read dollar signs as a formula.
    if words.startswith("_"):
        words = f" {words}"
    return words.replace("$", r"\$")


def find_fonts(figure: Figure) -> bool:
    """Give each text the installed fonts that it needs, and return whether Matplotlib can then draw them all.

    Its own font lacks many scripts, Chinese and Japanese among them.
    """
    return all(_find_fonts_for(text) for text in figure.findobj(Text))


def _find_fonts_for(text: Text) -> bool:
    letters = set(text.get_text()) - {"\n"}
    # Before version 3.11, Matplotlib neither joins nor reorders letters.
    if any(unicodedata.bidirectional(letter) in _CLASSES_THAT_NEED_SHAPING for letter in letters):
        return False
    lacking = _lacking(letters, findfont(text.get_fontproperties()))
    for font in filter(_is_for_plain_text, fontManager.ttflist):
        if not lacking:
            break
        has_some = _lacking(lacking, font.fname) != lacking
        if has_some:
            text.set_fontfamily([*text.get_fontfamily(), font.name])
            lacking = _lacking(lacking, findfont(FontProperties(family=[font.name])))
    return not lacking


def _is_for_plain_text(font: FontEntry) -> bool:
    # The font of last resort has a box for every character.
    is_last_resort = "lastresort" in font.name.lower().replace(" ", "")
    return font.style == "normal" and font.weight == _REGULAR_WEIGHT and not is_last_resort


def _lacking(letters: set[str], font_path: str) -> set[str]:
    """Return the `letters` that a font cannot draw."""
    try:
        font = get_font(font_path)
    except (OSError, RuntimeError):
        # Matplotlib's list of fonts outlives those that were removed.
        return letters
    return {letter for letter in letters if not font.get_char_index(ord(letter))}


def with_live_text(figure: Figure) -> bytes:
    """Return the figure as SVG whose text the reader's browser draws, in its own fonts."""
    buffer = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "lets-torch"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", dpi=figure.dpi, metadata={"Date": None})
    return buffer.getvalue()
