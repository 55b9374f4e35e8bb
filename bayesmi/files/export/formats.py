"""A table, written in the format that the file's name says."""

import datetime
import json
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayesmi.errors import BayesmiError, DataWarning, warn
from bayesmi.files.export.codes import codes_in_file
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
from bayesmi.files.labels import FileCodes, Labels
from bayesmi.files.writing import PathLike, atomic

if TYPE_CHECKING:
    import pyarrow as pa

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
# A workbook reads _x0041_ as A, and XML reads a carriage return as a line feed.
_ESCAPED = re.compile("_(?=x[0-9A-Fa-f]{4})|\r")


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
        cell = WriteOnlyCell(sheet, _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
        cell.data_type = "s"
        cell.number_format = "@"
        return cell

    sheet.append([typed(name) for name in header])
    for row in zip(*columns, strict=True):
        sheet.append([typed(value) for value in row])
    book.save(path)


def _for_arrow(column: pd.Series) -> pd.Series:
    import pyarrow as pa

    if is_categorical(column):
        # Only with text levels does a factor come back from Parquet as a factor.
        return with_text_levels(column)
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    try:
        pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return as_text(column, "the format has no one type for its cells")
    return column


def _arrow_table(table: pd.DataFrame) -> "pa.Table":
    import pyarrow as pa

    typed = pd.DataFrame({name: _for_arrow(column) for name, column in table.items()})
    found = pa.Table.from_pandas(typed, preserve_index=False)
    attributes = {b"PANDAS_ATTRS": json.dumps(table.attrs)} if table.attrs else {}
    return found.replace_schema_metadata(found.schema.metadata | attributes)


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    from pyarrow import parquet

    parquet.write_table(_arrow_table(table), path)


def _write_feather(table: pd.DataFrame, path: Path) -> None:
    from pyarrow import feather

    feather.write_feather(_arrow_table(table), path)


def _write_r(table: pd.DataFrame, path: Path) -> None:
    from bayesmi.files.export.r import write_r

    write_r(table, path)


@dataclass(frozen=True)
class Format:
    write: Callable[[pd.DataFrame, Path], None]
    names: NameRule = ANY_NAME
    layout: str | None = None
    """The layout of its own program, for a format in which ``.imp`` cannot be a name."""
    has_factors: bool = False
    """Whether its program needs the model's text as factors."""


_FORMATS = {
    ".xlsx": Format(_write_workbook),
    ".parquet": Format(_write_parquet),
    ".feather": Format(_write_feather),
    **dict.fromkeys([".rds", ".rda", ".rdata"], Format(_write_r, has_factors=True)),
    ".dta": Format(write_stata, STATA_NAME, "stata", has_factors=True),
    ".sav": Format(write_spss, SPSS_NAME, "spss", has_factors=True),
    ".zsav": Format(write_spss, SPSS_NAME, "spss", has_factors=True),
}
_NOT_WRITTEN = (
    ".por",
    ".xpt",
    ".sas7bdat",
    ".xls",
    ".xlsb",
    ".xlsm",
    ".ods",
    ".tsv",
    ".json",
    ".nc",
)


def format_of(path: PathLike) -> Format | None:
    """None stands for CSV, with a warning if the name promises something else."""
    suffix = Path(path).suffix.lower()
    if suffix in _NOT_WRITTEN:
        warn(
            f"bayesmi does not write {suffix} files, so {Path(path).name} holds comma-separated "
            f"text. For another format, end the name in {', '.join(_FORMATS)}.",
            DataWarning,
        )
    return _FORMATS.get(suffix)


def write_typed(table: pd.DataFrame, path: PathLike, kind: Format, overwrite: bool) -> None:
    """A renamed column with no variable label gets its old name as one."""
    names = kind.names.apply([str(name) for name in table.columns])
    known = Labels.of(table)
    values: dict[Hashable, FileCodes] = {}
    variables: dict[Hashable, str] = {}
    changes = []
    for (old, column), new in zip(table.items(), names, strict=True):
        if new != str(old):
            variables[new] = str(old)
            changes.append(f"{old!r} is written as {new!r}")
        if old in known.variables:
            variables[new] = known.variables[old]
        if codes := codes_in_file(column, known, table.columns):
            values[new] = codes
    renamed = table.set_axis(names, axis=1)
    renamed.attrs = Labels(variables, values).attrs
    with atomic(path, overwrite) as temporary:
        if changes:
            warn(f"To suit the format, column {'; '.join(changes)}.", DataWarning)
        kind.write(renamed, temporary)
