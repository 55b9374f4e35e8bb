"""What one cell spells: a number, a date, a gap or a label."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterator, Sequence

import pandas as pd

from bayesmi.errors import listed

MISSING = frozenset({"", "na", "n/a", ".", "#n/a", "nan", "null", "<na>", "#null!"})
BELOW = ("<", "≤", "≦", "⩽", "\uff1c")
ABOVE = (">", "≥", "≧", "⩾", "\uff1e")
SIGN = re.compile(rf"^[{''.join(BELOW + ABOVE)}]=? ?")
# East Asian keyboards have a full-width form of each ASCII character.
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# What a word processor puts for an apostrophe, a quotation mark or a hyphen.
_TYPEWRITTEN = {
    **dict.fromkeys(map(ord, "`\u00b4\u02bc\u2018\u2019\u201a\u2032"), "'"),
    **dict.fromkeys(map(ord, "\u00ab\u00bb\u201c\u201d\u201e\u2033"), '"'),
    **dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-"),
    **dict.fromkeys([0xAD, *range(0x200B, 0x2010), *range(0x202A, 0x202F), 0x2060], ""),  # unseen
}
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = r"(?:[ T]+(?P<clock>\d{1,2}:\d\d.*))?"
_NUMERIC_DATE = re.compile(
    rf"(?P<first>\d{{1,4}})(?P<mark>[-/.]) ?(?P<second>\d{{1,2}})(?P=mark) ?"
    rf"(?P<third>\d{{1,4}}){_CLOCK}"
)
_NAMED_DATE = re.compile(
    rf"(?:[a-z]+,? )??(?:(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*)?(?P<month>{MONTHS})[a-z]*[-/. ]*"
    rf"(?(day)|(?P<later_day>\d\d?)(?:st|nd|rd|th)?[-/, ]+),? ?(?P<year>\d\d|\d{{4}}){_CLOCK}",
    re.IGNORECASE,
)


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}' \u2019]\d{{3}})+|\d+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?|[Ii]nf)"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy_text(text: str) -> str:
    """Text without stray spaces, and with one spelling of each accent."""
    return " ".join(
        unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "").split()
    )


def tidy_label(text: str) -> str:
    """The same for a cell, which is also narrowed if it is Latin text or numbers typed wide.

    >>> tidy_label("\uff11\uff12\uff0e\uff15")
    '12.5'
    """
    text = tidy_text(text)
    narrow = text if text.isascii() else text.translate(_NARROW)
    return narrow if narrow.replace("\u2212", "").isascii() else text


def parse_number(cell: object, point: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    cell = cell.replace("\u2212", "-")
    if not _NUMBER[point].fullmatch(cell):
        return None
    group = "," if point == "." else "."
    return float(re.sub(rf"[{group}' \u2019]", "", cell).replace(",", "."))


def without_sign(cell: object) -> object:
    """``<0.5`` as ``0.5``."""
    return SIGN.sub("", cell) if isinstance(cell, str) else cell


def parse_date(cell: object, dayfirst: bool) -> pd.Timestamp | None:
    if not isinstance(cell, str):
        return pd.Timestamp(cell) if isinstance(cell, datetime.date) else None
    found = _NUMERIC_DATE.fullmatch(cell) or _NAMED_DATE.fullmatch(cell)
    if found is None:
        return None
    if found.re is _NAMED_DATE:
        year, day = found["year"], found["day"] or found["later_day"]
        month = str(MONTHS.split("|").index(found["month"].lower()) + 1)
    elif len(found["first"]) == 4:
        year, month, day = found.group("first", "second", "third")
    elif dayfirst:
        day, month, year = found.group("first", "second", "third")
    else:
        month, day, year = found.group("first", "second", "third")
    if len(year) == 2:
        today = datetime.date.today().year
        year = str(today - (today - int(year)) % 100)
    try:
        date = datetime.date(int(year), int(month), int(day))
        stamp = pd.Timestamp(f"{date} {found['clock'] or ''}") if len(year) == 4 else None
    except ValueError:
        return None
    return stamp.tz_convert(None) if stamp is not None and stamp.tz else stamp


def is_value(text: str) -> bool:
    """Whether it is a number or a date under some convention."""
    if any(parse_number(text, point) is not None for point in ".,"):
        return True
    return bool(_NUMERIC_DATE.fullmatch(text) or _NAMED_DATE.fullmatch(text))


def is_missing(cell: object, na: Collection[str]) -> bool:
    return str(cell).casefold() in MISSING or (bool(na) and is_code(cell, na))


def is_code(cell: object, na: Collection[str]) -> bool:
    if str(cell).casefold() in na:
        return True
    value = _any_number(cell)
    return value is not None and value in code_numbers(na).values()


def _any_number(cell: object) -> float | None:
    value = parse_number(cell, ".")
    return parse_number(cell, ",") if value is None else value


def code_numbers(na: Collection[str]) -> dict[str, float]:
    """The missing codes that are numbers, so that 999 matches 999.0, and 99.9 matches 99,9."""
    numbers = {code: _any_number(code) for code in na}
    return {code: number for code, number in numbers.items() if number is not None}


def _bare(label: str) -> str:
    """Without what a slip adds: letter case, spaces, wide or typeset forms, and final stops."""
    typed = _TERMINAL_COLOUR.sub("", label).translate(_TYPEWRITTEN)
    plain = unicodedata.normalize("NFKC", typed).casefold()
    return "".join(plain.split()).rstrip(".,;:") if plain.strip(".,;:") else plain


def on_look_alikes(name: Hashable, labels: Sequence[Hashable]) -> Iterator[str]:
    """The note on labels that are blank, or may be one label with slips."""
    bare = [_bare(str(label)) for label in labels]
    odd = [x for x, text in zip(labels, bare, strict=True) if not text or bare.count(text) > 1]
    if odd:
        yield f"{name!r} has blank or look-alike labels, kept apart: {listed(odd)}."
