"""Columns as a typed file has them, and what becomes of their missing codes, labels and text."""

import math
import numbers
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmi.errors import DataWarning, listed, warn
from bayesmi.files import compression
from bayesmi.files.cells.spelling import ABOVE, BELOW, code_numbers, is_code, is_missing, tidy_label
from bayesmi.files.labels import Code, FileCodes

# With more than this share of its distinct values unlabelled, a variable is a measurement or a
# scale that has a few labelled points.
_MOST_UNLABELLED = 0.25


@dataclass(frozen=True)
class StoredColumn:
    name: str
    values: pd.Series
    label: str = ""
    """The variable label, such as "Bilirubin (mg/dl)"."""
    value_labels: Mapping[Hashable, str] = field(default_factory=dict)
    ordered: bool = False
    """Whether the value labels are ordinal."""
    single: bool = False
    """Whether the file holds the numbers in single precision."""
    caution: str = ""
    """A warning for whoever uses the column."""
    codes: FileCodes | None = None
    """For a column that holds labels, the codes that they had in an earlier file."""


@dataclass(frozen=True)
class StoredTable:
    """The columns share an index. ``unreadable`` gives the reason for each one that is left out."""

    columns: list[StoredColumn]
    unreadable: Mapping[str, str] = field(default_factory=dict)


def check_shape(file: Path, rows: int, columns: int) -> None:
    compression.check_cells(rows, columns, compression.MAX_TEXT_CELLS, str(file))


class Codes:
    """The user's codes for missing, and which of them have matched a cell."""

    def __init__(self, codes: Collection[str]) -> None:
        self.codes = codes
        self.matched: set[str] = set()

    def is_gap(self, text: str) -> bool:
        if not is_missing(text, self.codes):
            return False
        self.matched.update(code for code in self.codes if is_code(text, [code]))
        return True

    def masked(self, values: pd.Series, single: bool) -> pd.Series:
        """Numbers or dates, with a gap for each code."""
        for code in self.codes:
            found = _equal(values, code, single)
            if found.any():
                self.matched.add(code)
                values = values.mask(found)
        return values


def _equal(values: pd.Series, code: str, single: bool) -> np.ndarray:
    nowhere = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "M":
        if not re.fullmatch(r"\d{4}-\d\d-\d\d( 00:00:00)?", code):
            return nowhere
        return values.dt.strftime("%Y-%m-%d").str.zfill(10).isin([code[:10]]).to_numpy()
    number = code_numbers([code]).get(code)
    if number is None:
        return nowhere
    floats = values.to_numpy(dtype=float, na_value=np.nan)
    # In single precision 99.9 is 99.90000153, and it stays so if the column is widened later.
    if (single or number % 1 != 0) and abs(number) <= float(np.finfo(np.float32).max):
        return (floats == number) | (floats == float(np.float32(number)))
    return floats == number


def without_codes(column: StoredColumn, codes: Codes) -> pd.Series:
    """The column with tidy text, and with gaps for missing codes and for their labels."""
    values = column.values
    kind = pd.api.types.infer_dtype(values)
    if kind == "categorical":
        return _tidy_levels(values, column.single, codes)
    if kind == "date":
        values = values.astype(object).where(values.notna(), None).astype("datetime64[us]")
    if column.value_labels:
        present = set(values.dropna())
        labels = {x: tidy_label(text) for x, text in column.value_labels.items() if x in present}
        gaps = [x for x, text in labels.items() if text and codes.is_gap(text)]
        values = values.mask(values.isin(gaps)) if gaps else values
    if kind == "string":
        texts = {text: tidy_label(text) for text in values.dropna().unique()}
        # A code such as NA, for North America, is a value unless the user says otherwise.
        named = {x for x in _labels(column) if not is_code(x, codes.codes)}
        kept = {text: x for text, x in texts.items() if x in named or not codes.is_gap(x)}
        return values.map(kept).astype(values.dtype)
    if values.dtype.kind in "iufM" or kind == "decimal":
        return codes.masked(values, column.single)
    return values


def _tidy_levels(values: pd.Series, single: bool, codes: Codes) -> pd.Series:
    levels = pd.Series(values.cat.categories)
    single = single or levels.dtype == np.float32
    tidied = without_codes(StoredColumn("", levels, single=single), codes)
    kept = pd.Index(tidied.dropna().unique()).astype(levels.dtype)
    # The added last entry is for code -1, which is a gap.
    positions = np.append(kept.get_indexer(tidied), -1)[values.cat.codes]
    return pd.Series(pd.Categorical.from_codes(positions, kept, values.cat.ordered), values.index)


def _as_text(value: object, single: bool = False) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    if isinstance(value, bool | numbers.Integral) or not isinstance(value, numbers.Real | Decimal):
        return str(value)
    number = float(value)
    if number % 1 == 0:
        return f"{number:.0f}"
    return str(np.float32(number) if single else number)


def as_labels(column: StoredColumn, values: pd.Series) -> pd.Series:
    """The column as text or categories, even if it holds numbers."""
    if column.value_labels:
        return _categories(column, values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.rename_categories(_as_text)
    return values.astype(object).map(lambda x: _as_text(x, column.single), na_action="ignore")


def _labels(column: StoredColumn) -> dict[Hashable, str]:
    """The value labels that are not blank, by the tidied values."""
    return {
        tidy_label(x) if isinstance(x, str) else x: tidy_label(text)
        for x, text in column.value_labels.items()
        if tidy_label(text)
    }


def codes_of(column: StoredColumn, as_read: pd.Series) -> FileCodes | None:
    """The value labels to export with. Of codes that share a label, those in use are kept."""
    if not column.value_labels or column.values.dtype.kind in "mM":
        return column.codes
    known, is_text = _labels(column), column.values.dtype.kind == "O"
    present = {tidy_label(x) if isinstance(x, str) else x for x in column.values.dropna().unique()}
    in_use = {text for x, text in known.items() if x in present}
    found: dict[Code, str] = {}
    for x, text in known.items():
        if x in present or text not in in_use:
            # Stata's labels for kinds of missing value have letters for codes.
            if is_text and isinstance(x, str):
                found[x] = text
            elif not is_text and isinstance(x, numbers.Real) and math.isfinite(x):
                found[float(x)] = text
    return FileCodes(found, isinstance(as_read.dtype, pd.CategoricalDtype)) if found else None


def _categories(column: StoredColumn, values: pd.Series) -> pd.Series:
    known = _labels(column)
    present = sorted(values.dropna().unique())
    texts = {x: known.get(x, _as_text(x, column.single)) for x in present}
    texts = {x: text for x, text in texts.items() if text}
    levels = list(dict.fromkeys(texts.values()))
    return pd.Series(pd.Categorical(values.map(texts), levels, column.ordered), values.index)


def with_value_labels(column: StoredColumn, values: pd.Series, needed: bool) -> pd.Series:
    """Categories, if nearly every value has a label; else the values themselves."""
    known = _labels(column)
    present = sorted(values.dropna().unique())
    unlabelled = [x for x in present if x not in known]
    is_text = values.dtype.kind == "O"
    if len(unlabelled) > _MOST_UNLABELLED * len(present) and not is_text:
        if needed:
            _warn_of_labels(column.name, values, known)
        return values
    if unlabelled and needed and not is_text:
        warn(
            f"{column.name!r} is read as categories, but has no label for "
            f"{listed(map(_as_text, unlabelled))}. Declare any missing code with --na or na=.",
            DataWarning,
        )
    return _categories(column, values)


def with_limit_labels(column: StoredColumn, values: pd.Series) -> pd.Series:
    """A code such as -1 may be labelled "<0.5", and then stands for that text."""
    known = _labels(column)
    beyond = {x: text for x, text in known.items() if text.startswith(BELOW + ABOVE)}
    _warn_of_labels(column.name, values, {x: known[x] for x in known if x not in beyond})
    return values.astype(object).map(lambda x: beyond.get(x, x))


def _warn_of_labels(name: str, values: pd.Series, known: Mapping[Hashable, str]) -> None:
    present = set(values.dropna())
    shown = [f"{_as_text(x)}: {text}" for x, text in known.items() if x in present]
    if shown:
        kind = "dates" if values.dtype.kind == "M" else "numbers"
        warn(
            f"{name!r} is read as {kind}, even {listed(shown)}, because its other values have no "
            "labels. Declare any missing code with --na or na=. For categories, name the column "
            "in --labels or labels=.",
            DataWarning,
        )
