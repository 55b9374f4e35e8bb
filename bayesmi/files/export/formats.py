"""A table, written in the format that the file's name says."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayesmi.errors import BayesmiError, DataWarning, warn
from bayesmi.files.export.columns import (
    Capacity,
    as_text,
    has_clock_times,
    is_categorical,
    plain_column,
    with_text_levels,
)
from bayesmi.files.export.names import ANY_NAME, SPSS_NAME, STATA_NAME, NameRule
from bayesmi.files.export.stata_spss import write_spss, write_stata
from bayesmi.files.writing import PathLike, atomic

SHEET_ROWS = 1_048_576
SHEET_COLUMNS = 16_384
_EXCEL = Capacity(
    program="Excel",
    largest_whole=10**15 - 1,
    # Excel's calendar has a 29 February 1900, so programs disagree about the days before it.
    first_day=datetime.date(1900, 3, 1),
    longest_text=2 * 32_767,
    text_encoding="utf-16-le",
    forbidden=re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]"),
)


def _sheet_cells(column: pd.Series) -> list[object]:
    if is_categorical(column):
        has_numbers = column.cat.categories.inferred_type in ("integer", "floating", "boolean")
        column = column.astype(object) if has_numbers else as_text(with_text_levels(column))
    column = plain_column(column, _EXCEL)
    if column.dtype.kind == "M" and not has_clock_times(column):
        column = column.dt.date
    return [None if gap else cell for cell, gap in zip(column.tolist(), column.isna(), strict=True)]


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(table) >= SHEET_ROWS or table.shape[1] > SHEET_COLUMNS:
        raise BayesmiError(
            f"The export has {len(table):,} rows and {table.shape[1]:,} columns, but a sheet in "
            f"Excel holds {SHEET_ROWS - 1:,} rows below its header, and {SHEET_COLUMNS:,} columns. "
            "Export to .csv or .parquet."
        )
    header = _sheet_cells(pd.Series(table.columns, name="names"))
    columns = [_sheet_cells(column) for _, column in table.items()]
    book = Workbook(write_only=True)
    sheet = book.create_sheet("imputations")

    def typed(value: object) -> object:
        """Left to itself, openpyxl stores ``=1+1`` as a formula and ``#REF!`` as an error."""
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"
        cell.number_format = "@"
        return cell

    sheet.append([typed(name) for name in header])
    for row in zip(*columns, strict=True):
        sheet.append([typed(value) for value in row])
    book.save(path)


def _for_parquet(column: pd.Series) -> pd.Series:
    import pyarrow as pa

    if is_categorical(column):
        # Only with text levels does a factor come back from Parquet as a factor.
        return with_text_levels(column)
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    try:
        pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return as_text(column, "Parquet has no one type for its cells")
    return column


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    typed = pd.DataFrame({name: _for_parquet(column) for name, column in table.items()})
    typed.attrs = {"labels": table.attrs["labels"]} if table.attrs["labels"] else {}
    typed.to_parquet(path, index=False)


@dataclass(frozen=True)
class Format:
    write: Callable[[pd.DataFrame, Path], None]
    names: NameRule = ANY_NAME
    layout: str | None = None
    """The layout of its own program, for a format in which ``.imp`` cannot be a name."""


_FORMATS = {
    ".xlsx": Format(_write_workbook),
    ".parquet": Format(_write_parquet),
    ".dta": Format(write_stata, STATA_NAME, "stata"),
    ".sav": Format(write_spss, SPSS_NAME, "spss"),
    ".zsav": Format(write_spss, SPSS_NAME, "spss"),
}


def format_of(path: PathLike) -> Format | None:
    """None stands for CSV."""
    return _FORMATS.get(Path(path).suffix.lower())


def write_typed(table: pd.DataFrame, path: PathLike, kind: Format, overwrite: bool) -> None:
    """Variable labels are in ``attrs["labels"]``. A renamed column's defaults to its old name."""
    known = table.attrs.get("labels") or {}
    names = kind.names.apply([str(name) for name in table.columns])
    labels, changes = {}, []
    for old, new in zip(table.columns, names, strict=True):
        if new != str(old):
            labels[new] = str(old)
            changes.append(f"{old!r} is written as {new!r}")
        if known.get(old):
            labels[new] = str(known[old])
    renamed = table.set_axis(names, axis=1)
    renamed.attrs = {"labels": labels}
    with atomic(path, overwrite) as temporary:
        if changes:
            warn(f"To suit the format, column {'; '.join(changes)}.", DataWarning)
        kind.write(renamed, temporary)
