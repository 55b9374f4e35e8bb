"""From the cells of a text file or spreadsheet to typed columns."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict, TypeVar

import numpy as np
import pandas as pd

from bayesmi.arrays import Ints
from bayesmi.errors import BayesmiError, DataWarning, listed, warn
from bayesmi.files.cells import spelling
from bayesmi.files.cells.spelling import SIGN, is_code, is_missing, is_value, tidy_label, tidy_text

_Rule = TypeVar("_Rule", str, bool)
"""A convention: the decimal mark, or whether the day comes first."""
_Value = TypeVar("_Value")
MOST_COMPARED = 100  # labels. A column with more is free text


class Trouble(TypedDict):
    """Why a column stayed text. Plain data, since it travels in ``DataFrame.attrs``."""

    message: str
    cell: str
    values: list[str]  # some cells that do look like numbers or dates
    refuse: bool


class _CellError(BayesmiError):
    def __init__(self, column: "Cells", position: int, problem: str) -> None:
        super().__init__(f"{column.where(position)}, {problem}")
        self.cell = column.distinct[position]


class Cells:
    """One column. Each distinct cell is parsed once, under every convention.

    With ``limits``, a cell such as ``<0.5`` counts as its number.
    """

    def __init__(
        self,
        name: str,
        cells: Sequence[object] | pd.Series,
        lines: Sequence[int] | Ints,
        na: Collection[str],
        limits: bool = False,
    ) -> None:
        self.name, self.lines, self.limits = name, lines, limits
        self.trouble: Trouble | None = None
        series = cells if isinstance(cells, pd.Series) else np.array(cells, dtype=object)
        codes, distinct = pd.factorize(series)
        tidied = [tidy_label(cell) if isinstance(cell, str) else cell for cell in distinct.tolist()]
        # The added last entry is for code -1, which pandas gives to None and NaN.
        keep = np.array([not is_missing(cell, na) for cell in tidied] + [False])
        self.distinct = [cell for cell, kept in zip(tidied, keep, strict=False) if kept]
        gaps = [cell for cell, kept in zip(tidied, keep, strict=False) if not kept]
        self.codes_found = {code for code in na for cell in gaps if is_code(cell, [code])}
        self.codes = np.where(keep, np.cumsum(keep) - 1, -1)[codes]
        self.counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.distinct))
        bare = [spelling.without_sign(cell) for cell in self.distinct] if limits else self.distinct
        self.numbers = {
            point: [spelling.parse_number(cell, point) for cell in bare] for point in ".,"
        }
        numeric = None not in self.numbers["."]
        self.dates = {
            order: [None if numeric else spelling.parse_date(cell, order) for cell in self.distinct]
            for order in (True, False)
        }

    def where(self, position: int) -> str:
        line = self.lines[int(np.argmax(self.codes == position))]
        return f"Column {self.name!r} has {self.distinct[position]!r} on line {line}"

    def spread(self, values: Sequence[object], dtype: type | str | None = None) -> pd.Series:
        return pd.Series(np.array([*values, None], dtype=object)[self.codes], dtype=dtype)


def _agreed(
    columns: Iterable[Mapping[_Rule, Sequence[object]]], known: Iterable[_Rule] = ()
) -> _Rule | None:
    """The convention of the columns that can be read in just one way, if they all agree."""
    found = set(known)
    for readings in columns:
        valid = [rule for rule, values in readings.items() if None not in values]
        if len(valid) == 1:
            found.update(valid)
    return found.pop() if len(found) == 1 else None


@dataclass(frozen=True)
class Conventions:
    """How to settle what one column cannot. ``needed`` is None if the user has named none.

    ``marks`` are the decimal marks of the columns that are typed already.
    """

    decimal: str | None
    dayfirst: bool | None
    labels: Collection[str]
    needed: Collection[str] | None
    merge_case: bool
    point_is_decimal: bool = True
    marks: Collection[str] = ()


def agreed_decimal(columns: Iterable[Cells], rules: Conventions) -> str | None:
    return rules.decimal or _agreed((column.numbers for column in columns), rules.marks)


def type_columns(columns: Sequence[Cells], rules: Conventions) -> dict[str, pd.Series]:
    """A column that could be read two ways follows the others, if they agree.

    One that cannot be typed is refused if the user named it. Otherwise it stays text, and its
    ``trouble`` says why.
    """
    decimal = agreed_decimal(columns, rules)
    dayfirst = rules.dayfirst
    if dayfirst is None:
        dayfirst = _agreed(column.dates for column in columns)
    typed = {}
    for column in columns:
        named = column.name in (rules.needed or ()) or column.limits
        found = None
        if column.name not in rules.labels:
            try:
                found = _typed(column, rules, decimal, dayfirst)
            except _CellError as error:
                if named:
                    raise BayesmiError(str(error)) from None
                _put_off(column, error, unforeseen=rules.needed is None)
        if found is None:
            found = column.spread([_as_label(cell) for cell in column.distinct])
            if (named or rules.needed is None) and rules.merge_case and not column.trouble:
                found = merge_spellings(found.rename(column.name))
        typed[column.name] = found.infer_objects()
    return typed


def _put_off(column: Cells, error: _CellError, unforeseen: bool) -> None:
    """A user who named other columns has asked for this one as text, and may use it so."""
    commonest = [_as_label(column.distinct[j]) for j in np.argsort(-column.counts)[:50]]
    values = list(filter(is_value, commonest))[:20]
    cell = _as_label(error.cell)
    column.trouble = Trouble(message=str(error), cell=cell, values=values, refuse=unforeseen)
    if unforeseen:
        warn(f"{error} Until then it is text, which no analysis will use.", DataWarning)


def _as_label(cell: object) -> str:
    return f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else str(cell)


def _typed(
    column: Cells, rules: Conventions, decimal: str | None, dayfirst: bool | None
) -> pd.Series | None:
    """Numbers, booleans or dates; None for labels."""
    words = [str(cell).casefold() for cell in column.distinct]
    has_gaps = -1 in column.codes
    if words and set(words) <= {"true", "false"} and not column.limits:
        return column.spread([word == "true" for word in words], "boolean" if has_gaps else bool)
    # Codes such as 007, and long identifiers, would not survive as numbers.
    has_codes = any(re.fullmatch(r"0\d+|\d{16,}", word) for word in words)
    if has_codes and column.name not in (rules.needed or ()) and not column.limits:
        return None

    if decimal is None and rules.point_is_decimal and not any("," in word for word in words):
        decimal = "."
    as_numbers = {rules.decimal: column.numbers[rules.decimal]} if rules.decimal else column.numbers
    advice = "Say which mark is the decimal one: --decimal, or decimal=."
    numbers = _choose(column, as_numbers, decimal, "number", advice)
    if numbers is not None:
        whole = not has_gaps and all(value % 1 == 0 and abs(value) < 2**53 for value in numbers)
        return column.spread(numbers, float).astype(int if whole else float)

    if dayfirst is None and any(re.match(r"\d\d?\.", word) for word in words):
        dayfirst = True
    as_dates = column.dates
    if rules.dayfirst is not None:
        as_dates = {rules.dayfirst: column.dates[rules.dayfirst]}
    advice = "Say which comes first: --dayfirst or --monthfirst, or dayfirst=."
    dates = _choose(column, as_dates, dayfirst, "date", advice)
    if dates is None:
        return None
    if any(re.fullmatch(r"\d\d?\W?\w+\W\d\d(?: .*)?", word) for word in words):
        warn(f"Two-digit years in {column.name!r} are read as the last 100 years.", DataWarning)
    # Nanoseconds would reach only from 1677 to 2262.
    stamps = [date.to_datetime64().astype("datetime64[us]") for date in dates]
    return pd.Series(np.array([*stamps, "NaT"], "datetime64[us]")[column.codes])


def _parsed(values: Sequence[_Value | None]) -> list[_Value]:
    return [value for value in values if value is not None]


def _choose(
    column: Cells,
    readings: Mapping[_Rule, Sequence[_Value | None]],
    hint: _Rule | None,
    kind: str,
    advice: str,
) -> list[_Value] | None:
    """The column's values of one kind; None if it is not of that kind; an error if it nearly is."""
    valid = {rule: _parsed(values) for rule, values in readings.items() if None not in values}
    if not valid:
        best = max(readings.values(), key=lambda values: len(_parsed(values)))
        _check_strays(column, best, kind)
        return None
    if hint is not None and hint in valid:
        return valid[hint]
    first, *others = valid.values()
    for other in others:
        for position, (one, another) in enumerate(zip(first, other, strict=True)):
            if one != another:
                raise _CellError(column, position, f"a {kind} that can be read two ways. {advice}")
    return first


def _check_strays(column: Cells, values: Sequence[object], kind: str) -> None:
    """Refuse a column that is of one kind but for a few cells, whose values are None."""
    good = np.array([value is not None for value in values])
    if column.limits:
        raise BayesmiError(
            f"{column.where(int(np.argmin(good)))}, which is neither a number nor a limit such as "
            "'<0.5'. Write the limit's number there; or, if nothing is known of the value, declare "
            "it missing with --na or na=."
        )
    share = column.counts[good].sum() / column.counts.sum()
    strays = column.counts[~good].sum()
    # A few whole numbers among other text, such as 1, 2, 3 and "4+", are labels.
    fractions = any(isinstance(value, float) and value % 1 != 0 for value in values)
    varied = kind == "date" or good.sum() > 8 or fractions
    if share >= 0.5 and (varied or strays == 1 or share > 0.97):
        for position in np.flatnonzero(~good).tolist():
            if kind == "number" and SIGN.match(str(column.distinct[position])):
                raise _CellError(
                    column,
                    position,
                    "but holds numbers elsewhere. If that is a detection limit, name the column in "
                    "--limits or limits=, so that the value is imputed beyond it. If the column "
                    "holds labels, name it in --labels or labels=.",
                )
        raise _CellError(
            column,
            int(np.argmin(good)),
            f"but holds {kind}s elsewhere ({strays} such "
            "cells). Correct it; or declare it missing with --na or na=; or, if the column holds "
            "labels, name it in --labels or labels=.",
        )


def respell(found: list[str], wanted: list[str]) -> list[str]:
    """The names found, in the wanted spelling where only letter case or spaces differ."""
    spelled = list(found)
    for name in set(wanted) - set(found):
        like = [j for j, own in enumerate(found) if own.casefold() == tidy_text(name).casefold()]
        if len(like) == 1 and found[like[0]] not in wanted:
            spelled[like[0]] = name
    return spelled


def warn_of_unused_codes(na: Collection[str], found: Collection[str]) -> None:
    unused = sorted(set(na) - set(found) - spelling.MISSING)
    if unused:
        warn(
            f"No cell has the missing code {listed(unused)}. Check how the file spells it.",
            DataWarning,
        )


def merge_spellings(labels: pd.Series) -> pd.Series:
    """Give labels that differ only in letter case their commonest spelling, and say so.

    Those that differ by another slip stay apart, with a warning.
    """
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
    if len(usual) <= MOST_COMPARED:
        for note in spelling.on_look_alikes(labels.name, sorted(usual.values())):
            warn(note, DataWarning)
    return labels.replace(changes)
