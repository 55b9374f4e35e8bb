"""Formats whose columns carry their own types: Stata, SPSS, SAS, R, Parquet and Feather."""

import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from bayesmi.errors import BayesmiError, DataWarning, unknown, warn
from bayesmi.files.cells.detection_limits import check_limits, split_limits
from bayesmi.files.cells.inference import (
    Cells,
    Conventions,
    merge_spellings,
    respell,
    type_columns,
    warn_of_unused_codes,
)
from bayesmi.files.cells.spelling import tidy_text
from bayesmi.files.compression import check_bytes
from bayesmi.files.labels import Labels
from bayesmi.files.statistical.labelled_columns import (
    Codes,
    StoredColumn,
    StoredTable,
    as_labels,
    codes_of,
    with_limit_labels,
    with_value_labels,
    without_codes,
)

_BY_MARK = {b"PAR1": "parquet", b"ARROW1": "feather", b"FEA1": "feather"}
_CSV_HEADER = re.compile(rb"[\w.]+,[\w.]+,")
_BY_SUFFIX = {
    ".parquet": "parquet",
    ".feather": "feather",
    **dict.fromkeys([".rds", ".rda", ".rdata"], "r"),
    **dict.fromkeys([".dta", ".sav", ".zsav", ".por", ".xpt", ".sas7bdat"], "statistical"),
}


def _format(file: Path) -> str | None:
    """None stands for text or a workbook. The content decides before the name does."""
    with file.open("rb") as stream:
        start = stream.read(40)
        stream.seek(max(file.stat().st_size - 10, 0))
        end = stream.read()
    for mark, name in _BY_MARK.items():
        # The footer's length stands before the closing mark, and no text has its byte of 0.
        if start.startswith(mark) and end.endswith(mark) and b"\0" in end:
            return name
    return None if _CSV_HEADER.match(start) else _BY_SUFFIX.get(file.suffix.lower())


def is_typed(file: Path) -> bool:
    return _format(file) is not None


def _read_table(file: Path, sheet: str | None, encoding: str | None) -> StoredTable:
    """Each library is imported only when a file needs it."""
    check_bytes(file.stat().st_size, file)
    kind = _format(file)
    if kind == "r":
        from bayesmi.files.statistical.r import read_r

        return read_r(file, sheet, encoding)
    if kind == "statistical":
        from bayesmi.files.statistical.stata_spss_sas import read_statistical

        return read_statistical(file, encoding)
    from bayesmi.files.statistical.parquet import read_feather, read_parquet

    return read_parquet(file) if kind == "parquet" else read_feather(file)


def read_typed(
    file: Path,
    rules: Conventions,
    codes: Collection[str],
    limited: list[str],
    sheet: str | None,
    encoding: str | None,
) -> pd.DataFrame:
    """The file as a frame. ``codes`` are the further missing codes, tidied and case-folded."""
    table = _read_table(file, sheet, encoding)
    needed, labels = rules.needed, list(rules.labels)
    wanted = [*(needed or []), *labels, *limited]
    _report_unreadable(table, wanted)
    if not table.columns:
        raise BayesmiError(f"{file} has no columns that can be read.")
    names = respell([tidy_text(column.name) for column in table.columns], wanted)
    check_limits(limited, labels, names)
    for name in labels:
        if name not in names:
            warn(f"{unknown('column', name, names)} It is ignored in labels=.", DataWarning)

    missing, typed = Codes(codes), []
    for name, stored in zip(names, table.columns, strict=True):
        is_needed = not needed or name in wanted
        if stored.caution and is_needed:
            warn(stored.caution, DataWarning)
        values = without_codes(stored, missing)
        if name in limited:
            values = with_limit_labels(stored, values)
        elif name in labels:
            values = as_labels(stored, values)
        elif stored.value_labels:
            values = with_value_labels(stored, values, is_needed)
        has_labels = name not in limited and pd.api.types.infer_dtype(values) == "string"
        if rules.merge_case and is_needed and has_labels:
            values = merge_spellings(values.rename(name))
        typed.append(values.infer_objects())
    warn_of_unused_codes(codes, missing.matched)

    frame = pd.concat(typed, axis=1, ignore_index=True).set_axis(names, axis=1)
    _read_limits(frame, limited, rules.decimal)
    frame.attrs |= _labels(names, table.columns, typed).attrs
    return frame


def _labels(names: list[str], columns: list[StoredColumn], as_read: list[pd.Series]) -> Labels:
    named = list(zip(names, columns, as_read, strict=True))
    return Labels(
        {name: text for name, column, _ in named if (text := tidy_text(column.label))},
        {name: codes for name, column, values in named if (codes := codes_of(column, values))},
    )


def _report_unreadable(table: StoredTable, wanted: list[str]) -> None:
    names = respell(list(table.unreadable), wanted)
    for name, reason in zip(names, table.unreadable.values(), strict=True):
        if name in wanted:
            raise BayesmiError(f"Cannot read column {name!r}: {reason}.")
        warn(f"Column {name!r} is left out: {reason}.", DataWarning)


def _read_limits(frame: pd.DataFrame, limited: list[str], decimal: str | None) -> None:
    """These formats have no lines, so a message counts the rows from 1."""
    rows = range(1, len(frame) + 1)
    columns = [Cells(name, frame[name].tolist(), rows, (), limits=True) for name in limited]
    numbers = type_columns(columns, Conventions(decimal, None, (), None, merge_case=False))
    for column in columns:
        frame[column.name] = numbers[column.name].to_numpy()
        split_limits(frame, column)
