"""A user's words on a plot: shown as typed, wrapped to fit, in a font that has their letters."""

import functools
import logging
import re
import unicodedata
from collections.abc import Hashable

import matplotlib
from matplotlib import font_manager, ft2font
from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from bayesmi.formatting import level_text

_PLACEHOLDERS = "Last Resort"
"""Matplotlib's font of boxes, from its version 3.11. It has every character and shows none."""


def text(label: object, width: int | None = None) -> str:
    """A label that is never read as mathematics, in lines of at most ``width`` letters."""
    plain = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(label))
    if width is not None:
        plain = "\n".join(_wrapped(line, width) for line in plain.split("\n"))
    legible, _ = _legible(plain, FontProperties())
    return legible.replace("$", r"\$")


def _length(words: str) -> int:
    """Chinese, Japanese and Korean characters are twice as wide as Latin ones."""
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in words)


def _wrapped(words: str, width: int) -> str:
    lines = [""]
    for word in words.split(" "):
        if lines[-1] and _length(f"{lines[-1]} {word}") > width:
            lines.append("")
        elif lines[-1]:
            lines[-1] += " "
        for letter in word:
            if _length(lines[-1] + letter) > width and not unicodedata.combining(letter):
                lines.append("")
            lines[-1] += letter
    return "\n".join(lines)


def cause_name(cause: Hashable) -> str:
    return cause if isinstance(cause, str) else f"cause {level_text(cause)}"


def cause_title(cause: Hashable) -> str:
    return cause if isinstance(cause, str) else cause_name(cause).capitalize()


def time_label(unit: str | None) -> str:
    return text(f"Time ({unit})") if unit else "Time"


@functools.cache
def _has(path: str, letter: str) -> bool:
    try:
        return ft2font.FT2Font(path).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # The font was removed, or is damaged.
        return False


@functools.cache
def _log_once(message: str) -> None:
    # Not a warning: under a strict filter, one label would then cost the whole report.
    logging.getLogger("bayesmi").warning(message)


def _legible(words: str, font: FontProperties) -> tuple[str, FontProperties]:
    """The words, and their font followed by installed ones that have the letters that it lacks."""
    if words.isascii():
        return words, font
    first = font_manager.findfont(font)
    lacking = {letter for letter in words if letter != "\n" and not _has(first, letter)}
    upright = [entry for entry in font_manager.fontManager.ttflist if entry.style == "normal"]
    upright.sort(key=lambda e: (_PLACEHOLDERS in e.name, e.weight != 400, "Sans" not in e.name))
    families, boxes = list(font.get_family()), set()
    for entry in upright:
        found = {letter for letter in lacking if _has(entry.fname, letter)}
        if found:
            families.append(entry.name)
            lacking -= found
            if _PLACEHOLDERS in entry.name:
                boxes = found
    if boxes or lacking:
        _log_once(
            "No installed font has all the letters of a label, so the plot shows boxes for them. "
            "Install one that does, such as Noto Sans, and delete fontlist-*.json in "
            f"{matplotlib.get_cachedir()}."
        )
    font = font.copy()
    font.set_family(list(dict.fromkeys(families)))
    return "".join("□" if letter in lacking else letter for letter in words), font


def width_of(words: str, size: float | str, weight: str = "normal") -> float:
    """The width in points of a label that came from :func:`text`."""
    words, font = _legible(words.replace(r"\$", "$"), FontProperties(size=size, weight=weight))
    lines = [line for line in words.split("\n") if line]
    sizes = [text_to_path.get_text_width_height_descent(line, font, False) for line in lines]
    return max((width for width, _, _ in sizes), default=0.0)


def choose_fonts(artist: Artist) -> None:
    """Give each text in a finished plot the fonts that it needs."""
    for found in artist.findobj(Text):
        if not found.get_text().isascii():
            _, font = _legible(found.get_text(), found.get_fontproperties())
            found.set_fontproperties(font)
