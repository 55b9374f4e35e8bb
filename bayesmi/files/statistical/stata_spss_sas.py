"""Stata, SPSS and SAS files, through pyreadstat."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyreadstat

from bayesmi.errors import BayesmiError
from bayesmi.files.encodings import Decoder, is_codec
from bayesmi.files.statistical.calendars import (
    SAS_CALENDARS,
    SPSS_CALENDARS,
    STATA_CALENDARS,
    Calendar,
    find_calendar,
    on_calendar,
)
from bayesmi.files.statistical.labelled_columns import StoredColumn, StoredTable, check_shape

# Gives each byte a character of its own, so that the bytes can be had back.
_BYTES = "ISO-8859-1"


class _Format(NamedTuple):
    reader: str
    calendars: dict[str, Calendar]


_FORMATS = {
    ".dta": _Format("read_dta", STATA_CALENDARS),
    ".sav": _Format("read_sav", SPSS_CALENDARS),
    ".zsav": _Format("read_sav", SPSS_CALENDARS),
    ".por": _Format("read_por", SPSS_CALENDARS),
    ".xpt": _Format("read_xport", SAS_CALENDARS),
    ".sas7bdat": _Format("read_sas7bdat", SAS_CALENDARS),
}


def read_statistical(file: Path, encoding: str | None) -> StoredTable:
    """Python decodes the text where the user names an encoding, or the file's own fails.

    It knows more spellings than pyreadstat does, and one bad cell does not stop it.
    """
    if file.suffix.lower() == ".por":  # It carries its own table of characters.
        return StoredTable(_columns(file))
    if encoding and not is_codec(encoding):
        try:  # A name that only pyreadstat may know.
            return StoredTable(_columns(file, encoding=encoding))
        except pyreadstat.ReadstatError as error:
            raise BayesmiError(
                f"Cannot read {file} with the encoding {encoding!r}: {error}."
            ) from error
    if not encoding:
        try:
            return StoredTable(_columns(file))
        except UnicodeDecodeError:
            pass
        except pyreadstat.ReadstatError as error:
            if "encoding" not in str(error) and "character set" not in str(error):
                raise
    decoder = Decoder(encoding)
    columns = [_decoded(column, decoder) for column in _columns(file, encoding=_BYTES)]
    decoder.warn_of_guess(file)
    return StoredTable(columns)


def _columns(file: Path, **options: str) -> list[StoredColumn]:
    reader, calendars = _FORMATS[file.suffix.lower()]
    read = getattr(pyreadstat, reader)
    _, meta = read(str(file), metadataonly=True, **options)
    rows = meta.number_rows
    if reader == "read_xport":  # It has no count, but its rows are all of one length.
        rows = file.stat().st_size // max(sum(meta.variable_storage_width.values()), 1)
    check_shape(file, rows or 0, meta.number_columns)
    # pyreadstat knows few date formats, wraps durations at a day, and stops at one bad date.
    frame, meta = read(str(file), disable_datetime_conversion=True, **options)
    check_shape(file, *frame.shape)
    value_labels = dict(meta.variable_value_labels)
    if reader == "read_sas7bdat":
        formats = _catalogue(file, options)
        value_labels |= {n: formats[f] for n, f in meta.variable_to_label.items() if f in formats}
    columns = []
    for name in frame.columns:
        storage = meta.readstat_variable_types[name]
        column = StoredColumn(
            name,
            frame[name] if storage == "string" else pd.to_numeric(frame[name]),
            label=meta.column_names_to_labels.get(name) or "",
            value_labels=value_labels.get(name, {}),
            ordered=meta.variable_measure.get(name) == "ordinal",
            single=storage == "float",
        )
        calendar = find_calendar(meta.original_variable_types.get(name) or "", calendars)
        columns.append(
            on_calendar(column, calendar) if calendar and storage != "string" else column
        )
    return columns


def _catalogue(file: Path, options: Mapping[str, str]) -> dict[str, dict[float, str]]:
    """SAS keeps value labels in a second file."""
    for catalogue in (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            _, meta = pyreadstat.read_sas7bcat(str(catalogue), encoding=options.get("encoding"))
            return meta.value_labels
    return {}


def _decoded(column: StoredColumn, decoder: Decoder) -> StoredColumn:
    def text(raw: str) -> str:
        return decoder.decode(raw.encode(_BYTES))

    def cell(raw: Hashable) -> Hashable:
        return text(raw) if isinstance(raw, str) else raw

    values = column.values
    return replace(
        column,
        name=text(column.name),
        label=text(column.label),
        values=values.map(cell) if values.dtype.kind == "O" else values,
        value_labels={cell(x): text(label) for x, label in column.value_labels.items()},
    )
