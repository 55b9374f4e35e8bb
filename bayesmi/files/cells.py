"""From the cells of a text file or spreadsheet to typed columns."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmi.errors import BayesmiError, DataWarning, listed, warn

MISSING = frozenset({"", "na", "n/a", ".", "#n/a", "nan", "null", "<na>", "#null!"})
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = r"(?:[ T]+(?P<clock>\d{1,2}:\d\d.*))?"
_NUMERIC_DATE = re.compile(rf"(\d{{1,4}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{1,4}}){_CLOCK}")
_NAMED_DATE = re.compile(
    rf"(?:[a-z]+,? )??(?:(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*)?(?P<month>{_MONTHS})[a-z]*[-/. ]*"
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


def _number(cell: Any, point: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    cell = cell.replace("\u2212", "-")
    if not _NUMBER[point].fullmatch(cell):
        return None
    group = "," if point == "." else "."
    return float(re.sub(rf"[{group}' \u2019]", "", cell).replace(",", "."))


def _date(cell: Any, dayfirst: bool) -> pd.Timestamp | None:
    if not isinstance(cell, str):
        return pd.Timestamp(cell) if isinstance(cell, datetime.date) else None
    if found := _NUMERIC_DATE.fullmatch(cell):
        a, _, b, c = found.groups()[:4]
        year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if dayfirst else (c, a, b)
    elif found := _NAMED_DATE.fullmatch(cell):
        year, day = found["year"], found["day"] or found["later_day"]
        month = str(_MONTHS.split("|").index(found["month"].lower()) + 1)
    else:
        return None
    if len(year) == 2:
        today = datetime.date.today().year
        year = str(today - (today - int(year)) % 100)
    try:
        date = datetime.date(int(year), int(month), int(day))
        stamp = pd.Timestamp(f"{date} {found['clock'] or ''}") if len(year) == 4 else None
    except ValueError:
        return None
    return stamp.tz_convert(None) if stamp is not None and stamp.tz else stamp


class Cells:
    """One column. Each distinct cell is parsed once, under every convention."""

    def __init__(
        self, name: str, cells: Sequence[Any], lines: Sequence[int], na: Collection[str]
    ) -> None:
        self.name, self.lines = name, lines
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        tidied = [tidy_text(cell) if isinstance(cell, str) else cell for cell in distinct]
        keep = np.array([not is_missing(cell, na) for cell in tidied] + [False])
        self.distinct = [cell for cell, kept in zip(tidied, keep, strict=False) if kept]
        self.codes = np.where(keep, np.cumsum(keep) - 1, -1)[codes]
        self.counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.distinct))
        self.numbers = {point: [_number(cell, point) for cell in self.distinct] for point in ".,"}
        numeric = None not in self.numbers["."]
        self.dates = {
            order: [None if numeric else _date(cell, order) for cell in self.distinct]
            for order in (True, False)
        }

    def where(self, position: int) -> str:
        line = self.lines[int(np.argmax(self.codes == position))]
        return f"Column {self.name!r} has {self.distinct[position]!r} on line {line}"

    def spread(self, values: Sequence[Any], dtype: Any = None) -> pd.Series:
        return pd.Series(np.array([*values, None], dtype=object)[self.codes], dtype=dtype)


def is_missing(cell: Any, na: Collection[str]) -> bool:
    text = str(cell).casefold()
    if text in MISSING or text in na:
        return True
    value = _number(cell, ".") if na else None
    return value is not None and any(value == _number(code, ".") for code in na)


def _only(readings: dict[Any, list[Any]]) -> Any:
    """The one convention under which every cell can be read, if there is just one."""
    valid = [key for key, values in readings.items() if None not in values]
    return valid[0] if len(valid) == 1 else None


@dataclass(frozen=True)
class Conventions:
    """How to settle what one column cannot. ``needed`` is None if every column matters."""

    decimal: str | None
    dayfirst: bool | None
    point_is_decimal: bool
    labels: Collection[str]
    needed: Collection[str] | None
    merge_case: bool


def type_columns(columns: Sequence[Cells], rules: Conventions) -> dict[str, pd.Series]:
    """A column that could be read two ways follows the others, if they agree."""

    def agreed(found: set[Any]) -> Any:
        return (found - {None}).pop() if len(found - {None}) == 1 else None

    decimal = rules.decimal or agreed({_only(column.numbers) for column in columns})
    dayfirst = rules.dayfirst
    if dayfirst is None:
        dayfirst = agreed({_only(column.dates) for column in columns})
    typed = {}
    for column in columns:
        needed = rules.needed is None or column.name in rules.needed
        try:
            found = (
                None if column.name in rules.labels else _typed(column, rules, decimal, dayfirst)
            )
        except BayesmiError:
            if needed:
                raise
            found = None
        if found is None:
            texts = [
                f"{c:.0f}" if isinstance(c, float) and c % 1 == 0 else str(c)
                for c in column.distinct
            ]
            found = column.spread(texts)
            found = (
                merge_spellings(found.rename(column.name)) if needed and rules.merge_case else found
            )
        typed[column.name] = found.infer_objects()
    return typed


def _typed(column: Cells, rules: Conventions, decimal: str | None, dayfirst: bool | None) -> Any:
    """Numbers, booleans or dates; None for labels."""
    cells = column.distinct
    words = [str(cell).casefold() for cell in cells]
    if cells and set(words) <= {"true", "false"}:
        return column.spread(
            [w == "true" for w in words], "boolean" if -1 in column.codes else bool
        )
    # Codes such as 007, and long identifiers, would not survive as numbers.
    if any(re.fullmatch(r"0\d+|\d{16,}", w) for w in words) and column.name not in (
        rules.needed or ()
    ):
        return None
    if decimal is None and rules.point_is_decimal and not any("," in word for word in words):
        decimal = "."
    numbers = {rules.decimal: column.numbers[rules.decimal]} if rules.decimal else column.numbers
    advice = "Say which mark is the decimal one: --decimal, or decimal=."
    if (values := _choose(column, numbers, decimal, "number", advice)) is not None:
        whole = -1 not in column.codes and all(
            value % 1 == 0 and abs(value) < 2**53 for value in values
        )
        return column.spread(values, float).astype(int if whole else float)
    if dayfirst is None and any(re.match(r"\d\d?\.", word) for word in words):
        dayfirst = True
    dates = column.dates if rules.dayfirst is None else {dayfirst: column.dates[rules.dayfirst]}
    advice = "Say which comes first: --dayfirst or --monthfirst, or dayfirst=."
    if (values := _choose(column, dates, dayfirst, "date", advice)) is not None:
        if any(re.fullmatch(r"\d\d?\W?\w+\W\d\d(?: .*)?", word) for word in words):
            warn(f"Two-digit years in {column.name!r} are read as the last 100 years.", DataWarning)
        return pd.to_datetime(column.spread(values, object))
    return None


def _choose(
    column: Cells, readings: dict[Any, list[Any]], hint: Any, kind: str, advice: str
) -> Any:
    """The column's values of one kind; None if it is not of that kind; an error if it nearly is."""
    valid = {key: values for key, values in readings.items() if None not in values}
    if valid:
        first, *others = valid.values()
        if hint in valid or not others or others[0] == first:
            return valid.get(hint, first)
        position = next(
            i for i, pair in enumerate(zip(first, others[0], strict=True)) if len(set(pair)) > 1
        )
        raise BayesmiError(
            f"{column.where(position)}, a {kind} that can be read two ways. {advice}"
        )
    best = max(readings.values(), key=lambda values: sum(value is not None for value in values))
    good = np.array([value is not None for value in best])
    share, strays = column.counts[good].sum() / column.counts.sum(), column.counts[~good].sum()
    # A few whole numbers among other text, such as 1, 2, 3 and "4+", are labels.
    varied = (
        kind == "date" or good.sum() > 8 or any(value % 1 for value in best if value is not None)
    )
    if share >= 0.5 and (varied or strays == 1 or share > 0.97):
        raise BayesmiError(
            f"{column.where(int(np.argmin(good)))}, but holds {kind}s elsewhere ({strays} such "
            "cells). Correct it; or declare it missing with --na or na=; or, if the column holds "
            "labels, name it in --labels or labels=."
        )
    return None


def merge_spellings(labels: pd.Series) -> pd.Series:
    """Give labels that differ only in letter case their commonest spelling, and say so."""
    usual: dict[str, str] = {}
    changes = {}
    for label, _ in Counter(labels.dropna()).most_common():
        folded = label.casefold()
        is_genotype = len(folded) == 2 and folded[0] == folded[1] and folded != "ii"
        if usual.setdefault(folded, label) != label and not is_genotype:
            changes[label] = usual[folded]
    if changes:
        warn(
            f"In {labels.name!r}, {listed(changes)} is read as {listed(changes.values())}. "
            "To keep them apart, use --keep-case or merge_case=False.",
            DataWarning,
        )
    return labels.replace(changes)
