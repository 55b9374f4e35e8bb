"""Parquet and Feather files, through pyarrow."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import dataset, feather, parquet

from bayesmi.files.compression import check_bytes
from bayesmi.files.export.names import free_name
from bayesmi.files.statistical.labelled_columns import StoredColumn, StoredTable, check_shape

_CONVERSION_ERRORS = (pa.ArrowException, ValueError, TypeError, KeyError, OverflowError)


def read_parquet(file: Path) -> StoredTable:
    # Spark's and Impala's timestamps would otherwise wrap round after the year 2262.
    with parquet.ParquetFile(file, coerce_int96_timestamp_unit="us") as source:
        meta = source.metadata
        check_shape(file, meta.num_rows, meta.num_columns)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        check_bytes(sum(group.total_byte_size for group in groups), file)
        return _table(source.read())


def read_feather(file: Path) -> StoredTable:
    with file.open("rb") as stream:
        version2 = stream.read(6) == b"ARROW1"
    if version2:
        source = dataset.dataset(file, format="ipc")
        check_shape(file, source.count_rows(), len(source.schema))
        batches, size = [], 0
        for batch in source.to_batches():
            size += batch.nbytes
            check_bytes(size, file)
            batches.append(batch)
        return _table(pa.Table.from_batches(batches, source.schema))
    table = feather.read_table(file)  # Version 1 is never compressed.
    check_shape(file, *table.shape)
    return _table(table)


def _table(table: pa.Table) -> StoredTable:
    unreadable = {}
    try:
        frame = table.to_pandas(date_as_object=False)
    except _CONVERSION_ERRORS:
        unreadable = _unreadable(table)
        frame = table.drop_columns(list(unreadable)).to_pandas(date_as_object=False)
    attributes = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}"))
    labels = (attributes or frame.attrs).get("labels")
    if not isinstance(labels, dict):
        labels = {}
    columns = [
        StoredColumn(str(name), values, str(labels.get(name) or ""), single=_is_single(values))
        for name, values in _with_index(frame).items()
    ]
    return StoredTable(columns, unreadable)


def _is_single(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and values.dtype.itemsize == 4


def _unreadable(table: pa.Table) -> dict[str, str]:
    found = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        try:
            column.to_pandas(date_as_object=False)
        except _CONVERSION_ERRORS as error:
            found[name] = f"pandas cannot hold its type, {column.type} ({error})"
    return found


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as the first columns, unless it is the nameless row numbers that a filter left."""
    index = frame.index
    if index.names == [None] and index.dtype.kind in "iu":
        return frame
    frame = frame.reset_index(drop=True)
    for level in reversed(range(index.nlevels)):
        values = pd.Series(index.get_level_values(level))
        name = "index" if values.name is None else str(values.name)
        if name not in frame or not frame[name].equals(values):
            frame.insert(0, free_name(name, list(frame.columns)), values)
    return frame
