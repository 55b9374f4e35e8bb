"""Rows that sum up the others. A word such as "Total" may be a patient's, so the sums decide."""

import re
from collections.abc import Callable, Collection, Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.errors import DataWarning, listed, warn
from bayesmi.files.cells.columns import read_clean
from bayesmi.files.cells.grids import CellTable
from bayesmi.files.cells.inference import Cells
from bayesmi.files.cells.spelling import parse_number, tidy_text

_LAST_ROWS = 12
_TOTAL = re.compile(
    r"(?:.* )?(?:(?:sub-?)?tota(?:l|ls|le|al|ux)|sum|summe|somme|suma|summa|gesamt\w*|overall)\b.*"
)
_STATISTICS: dict[str, Callable[[Floats], float]] = {
    "mean|average|avg": np.mean,
    "median": np.median,
    "sd|stdev|std|std dev|standard deviation": lambda values: float(np.std(values, ddof=1)),
    "min|minimum": np.min,
    "max|maximum": np.max,
    "n|count": len,
}


def _label(cell: object) -> str:
    return tidy_text(cell).casefold().rstrip(":") if isinstance(cell, str) else ""


def _statistic(label: str) -> Callable[[Floats], float] | None:
    return next((rule for words, rule in _STATISTICS.items() if label in words.split("|")), None)


def _agrees(shown: float, exact: float) -> bool:
    """To the decimals that are shown."""
    decimals = max(0, -int(Decimal(repr(float(shown))).normalize().as_tuple().exponent))
    return abs(shown - exact) <= max(0.5001 * 10.0**-decimals, 1e-9 * abs(exact))


class _Pair(NamedTuple):
    """A number, and those that it may sum up."""

    shown: float
    terms: Floats

    def matches(self, rule: Callable[[Floats], float]) -> bool:
        return len(self.terms) > 1 and _agrees(self.shown, rule(self.terms))

    def is_sum(self) -> bool:
        return _agrees(self.shown, self.terms.sum())

    def is_telling_sum(self, least: int) -> bool:
        """A sum of several terms, which no single one of them could be taken for."""
        many = np.count_nonzero(self.terms) >= least
        return bool(many) and self.is_sum() and self.shown not in self.terms


class _Sums:
    """Checks of a row against others. A column is parsed only when it is first needed."""

    def __init__(self, table: CellTable, na: Collection[str]) -> None:
        self.table, self.na = table, na
        self.parsed: dict[str, Floats] = {}

    def numbers(self, name: str) -> Floats:
        if name not in self.parsed:
            cells = self.table.columns[name]
            clean = read_clean(cells, self.na, None)
            if clean is not None and clean.values.dtype.kind in "if":
                values = clean.values
            else:
                column = Cells(name, cells, self.table.lines, self.na)
                best = min(column.numbers.values(), key=lambda numbers: numbers.count(None))
                values = column.spread(best, float)
            self.parsed[name] = values.to_numpy(dtype=float)
        return self.parsed[name]

    def compare(self, row: int, others: Ints) -> Iterator[_Pair]:
        """Each number of the row, beside those of the other rows in its column."""
        for name, cells in self.table.columns.items():
            cell = cells.iloc[row]
            cell = tidy_text(cell) if isinstance(cell, str) else cell
            if any(parse_number(cell, mark) is not None for mark in ".,"):
                numbers = self.numbers(name)
                above = numbers[others]
                if np.isfinite(numbers[row]):
                    yield _Pair(numbers[row], above[np.isfinite(above)])

    def is_total(self, row: int, others: Ints) -> bool:
        """For a row that is called a total: it has a sum, or nothing but counts."""
        pairs = list(self.compare(row, others))
        if any(pair.is_telling_sum(least=3) for pair in pairs):
            return 2 * sum(pair.is_sum() or pair.matches(np.mean) for pair in pairs) >= len(pairs)
        return len(pairs) > 1 and len(others) > 5 and all(pair.matches(len) for pair in pairs)

    def is_statistic(self, row: int, others: Ints, rule: Callable[[Floats], float]) -> bool:
        agreed = [pair.matches(rule) for pair in self.compare(row, others)]
        return bool(agreed) and all(agreed)

    def is_bare_total(self, row: int, others: Ints) -> bool:
        """With no word to go by, every number must be a sum, and two of them of many terms."""
        telling = 0
        for pair in self.compare(row, others):
            if not pair.is_sum():
                return False
            telling += pair.is_telling_sum(least=5)
        return telling >= 2


def without_totals(table: CellTable, na: Collection[str], path: Path) -> CellTable:
    sums, count = _Sums(table, na), len(table.lines)
    last = range(max(0, count - _LAST_ROWS), count)
    totals: set[int] = set()
    statistics, is_called_total = {}, False
    for cells in table.columns.values():
        labels = dict(zip(last, map(_label, cells.iloc[last.start :].tolist()), strict=True))
        if any(map(_TOTAL.fullmatch, labels.values())):
            words = [cell for cell in cells.unique() if _TOTAL.fullmatch(_label(cell))]
            rows = np.flatnonzero(cells.isin(words).to_numpy(dtype=bool))
            is_called_total |= rows.tolist() == [count - 1]
            # A word that many rows have, as for a total gastrectomy, is a label.
            totals.update(rows.tolist() if len(rows) <= max(1, count / 3) else rows[-1:].tolist())
        for row, label in labels.items():
            rule = _statistic(label)
            if rule is not None and cells.isin([cells.iloc[row]]).sum() == 1:
                statistics[row] = rule

    is_data = np.ones(count, bool)
    is_data[[*totals, *statistics]] = False
    data = np.flatnonzero(is_data)
    found, start = [], 0
    for row in sorted(totals):
        above = data[data < row]
        if not (sums.is_total(row, above[above >= start]) or sums.is_total(row, above)):
            # These may be patients, so only the last row can still be a total: of all the rest.
            row = max(totals)
            found = [row] if sums.is_total(row, np.setdiff1d(np.arange(row), [*statistics])) else []
            break
        found.append(row)
        start = row
    for row, rule in statistics.items():
        if len(data) and row > data[-1] and sums.is_statistic(row, data, rule):
            found.append(row)
    if not found and sums.is_bare_total(count - 1, np.arange(count - 1)):
        found = [count - 1]

    if not found:
        if is_called_total:
            warn(
                f"Line {table.lines[-1]} of {path.name} is called a total, but is not the sum of "
                "the rows above, so it is read as data. To leave it out, use --cells or cells=.",
                DataWarning,
            )
        return table
    warn(
        f"{path.name} has totals or other summaries on line {listed(table.lines[sorted(found)])}, "
        "which are left out. If they are data, give the table's range with --cells or cells=.",
        DataWarning,
    )
    return table.keep(~np.isin(np.arange(count), found))
