"""Parquet and Feather files, through pyarrow."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import dataset, feather, parquet

from bayesmi.files.compression import check_bytes
from bayesmi.files.export.names import free_name
from bayesmi.files.labels import Labels
from bayesmi.files.statistical.labelled_columns import StoredColumn, StoredTable, check_shape

_CONVERSION_ERRORS = (pa.ArrowException, ValueError, TypeError, KeyError, OverflowError)


def read_parquet(file: Path) -> StoredTable:
    # Spark's and Impala's timestamps would otherwise wrap round after the year 2262.
    with parquet.ParquetFile(file, coerce_int96_timestamp_unit="us") as source:
        meta = source.metadata
        check_shape(file, meta.num_rows, meta.num_columns)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        check_bytes(sum(group.total_byte_size for group in groups), file)
        _check_unpacked(file, groups)
        return _table(source.read())


def _check_unpacked(file: Path, groups: list[parquet.RowGroupMetaData]) -> None:
    """A value that is stored once may stand in a million cells, so the stated sizes say little."""
    with parquet.ParquetFile(file) as source:
        leaves = [source.schema.column(j) for j in range(len(source.schema))]
    chunks = [(leaf, group.column(j)) for group in groups for j, leaf in enumerate(leaves)]
    size = sum(chunk.num_values * max(leaf.length, 8) for leaf, chunk in chunks)
    check_bytes(size, file)
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    # Arrow cannot keep a dictionary of text that is stored by differences.
    plain = {c.path_in_schema for _, c in chunks if any("DELTA" in name for name in c.encodings)}
    with parquet.ParquetFile(file, read_dictionary=list(set(texts) - plain)) as source:
        for batch in source.iter_batches(100 if plain else 100_000, columns=texts):
            size += sum(map(_text_bytes, batch.columns))
            check_bytes(size, file)


def _text_bytes(array: pa.Array) -> int:
    """The room that its text takes once every cell has its own."""
    if isinstance(array, pa.ExtensionArray):
        return _text_bytes(array.storage)
    if isinstance(array, pa.StructArray):
        return sum(map(_text_bytes, array.flatten()))
    if pa.types.is_nested(array.type):
        return _text_bytes(array.values)
    if isinstance(array, pa.DictionaryArray):
        return int(pc.binary_length(array.dictionary).take(array.indices).sum().as_py() or 0)
    return int(array.nbytes)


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
    labels = Labels.read(attributes or frame.attrs)
    columns = [
        StoredColumn(
            str(name),
            values,
            labels.variables.get(name, ""),
            single=_is_single(values),
            codes=labels.values.get(name),
        )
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
