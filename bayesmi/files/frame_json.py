"""A data frame as JSON, with its index, dtypes and labels intact and without pickle.

Typed columns are Arrow streams in base 64. Object columns are lists of tagged cells.
"""

import base64
import datetime
import decimal
import math
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmi.errors import BayesmiError
from bayesmi.files.labels import Labels

Json: TypeAlias = Any
"""What ``json`` reads and writes. Only the code that reads a file can know its form."""


class _Scalar(NamedTuple):
    kind: type
    write: Callable[[Any], str]
    read: Callable[[str], object]


# Subclasses come before their bases.
_SCALARS: dict[str, _Scalar] = {
    "na": _Scalar(type(pd.NA), str, lambda _: pd.NA),
    "nat": _Scalar(type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": _Scalar(pd.Timestamp, str, pd.Timestamp),
    "datetime": _Scalar(datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": _Scalar(datetime.date, str, datetime.date.fromisoformat),
    "time": _Scalar(datetime.time, str, datetime.time.fromisoformat),
    "timedelta": _Scalar(datetime.timedelta, lambda x: str(pd.Timedelta(x)), pd.Timedelta),
    "decimal": _Scalar(decimal.Decimal, str, decimal.Decimal),
    "float": _Scalar(float, str, float),
    "complex": _Scalar(complex, str, complex),
    "uuid": _Scalar(uuid.UUID, str, uuid.UUID),
    "bytes": _Scalar(bytes, bytes.hex, bytes.fromhex),
}
_BUILT: dict[str, type] = {"interval": pd.Interval, "period": pd.Period}
_CONTAINERS: dict[str, type] = {
    "list": list,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "dict": dict,
}


def encode_cell(cell: object) -> Json:
    if isinstance(cell, np.generic):
        cell = pd.Series([cell]).iloc[0] if cell.dtype.kind in "mM" else cell.item()
    if isinstance(cell, float) and not math.isfinite(cell):
        return ["float", str(cell)]  # JSON has no such number.
    if cell is None or isinstance(cell, bool | int | float | str):
        return cell
    for tag, (kind, write, _) in _SCALARS.items():
        if isinstance(cell, kind):
            return [tag, write(cell)]
    if isinstance(cell, np.ndarray):
        return ["array", encode_cell(cell.tolist())]
    if isinstance(cell, pd.Interval):
        return ["interval", [encode_cell(cell.left), encode_cell(cell.right), cell.closed]]
    if isinstance(cell, pd.Period):
        return ["period", [str(cell), cell.freqstr]]
    for tag, kind in _CONTAINERS.items():
        if isinstance(cell, kind) and isinstance(cell, Iterable):
            items = cell.items() if isinstance(cell, dict) else cell
            return [tag, [encode_cell(item) for item in items]]
    raise TypeError(type(cell).__name__)


def decode_cell(cell: Json) -> object:
    if cell is None or isinstance(cell, bool | int | float | str):
        return cell
    tag, body = cell
    if tag == "array":
        return np.array(decode_cell(body))
    if tag in _BUILT:
        return _BUILT[tag](*map(decode_cell, body))
    return _SCALARS[tag].read(body) if tag in _SCALARS else _CONTAINERS[tag](map(decode_cell, body))


def _encode_values(values: pd.Series | pd.Index) -> dict[str, Json]:
    series, dtype = pd.Series(values.array, dtype=values.dtype), values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, categories = _encode_values(series.cat.codes), _encode_values(dtype.categories)
        return {"codes": codes, "categories": categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.SparseDtype):
        return {
            "dense": _encode_values(series.sparse.to_dense()),
            "fill": encode_cell(dtype.fill_value),
        }
    if isinstance(dtype, pd.StringDtype):
        cells = series.to_numpy(object, na_value=None).tolist()
        return {
            "cells": cells,
            "dtype": "str" if dtype.name == "str" else f"string[{dtype.storage}]",
        }
    if dtype == np.dtype(object) or dtype.kind == "c":
        return {"cells": [encode_cell(cell) for cell in series], "dtype": str(dtype)}
    table, sink = pa.Table.from_pandas(series.to_frame("x")), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    text = base64.b64encode(sink.getvalue()).decode()
    return {"arrow": text, "native": isinstance(dtype, pd.ArrowDtype)}


def _decode_values(found: dict[str, Json]) -> pd.Series:
    if "codes" in found:
        codes, categories = _decode_values(found["codes"]), _decode_values(found["categories"])
        index = pd.Index(categories, dtype=categories.dtype)
        return pd.Series(pd.Categorical.from_codes(codes, index, ordered=found["ordered"]))
    if "dense" in found:
        dense = _decode_values(found["dense"])
        return dense.astype(pd.SparseDtype(dense.dtype, decode_cell(found["fill"])))
    if "cells" in found:
        return pd.Series([decode_cell(cell) for cell in found["cells"]], dtype=found["dtype"])
    table = pa.ipc.open_stream(base64.b64decode(found["arrow"])).read_all()
    table.validate(full=True)
    if found["native"]:
        return pd.Series(pd.arrays.ArrowExtensionArray(table["x"]))
    return table.to_pandas()["x"].rename(None)


def _encode_index(index: pd.Index) -> dict[str, Json]:
    names = [encode_cell(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [_encode_values(index.get_level_values(i)) for i in range(index.nlevels)]
    return {"names": names, "levels": levels, "freq": getattr(index, "freqstr", None)}


def _decode_index(found: dict[str, Json]) -> pd.Index:
    names = [decode_cell(name) for name in found["names"]]
    if "range" in found:
        return pd.RangeIndex(*found["range"], name=names[0])
    levels = [_decode_values(level) for level in found["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = pd.Index(levels[0], dtype=levels[0].dtype, name=names[0])
    return type(index)(index, freq=found["freq"]) if found["freq"] else index


def encode_frame(frame: pd.DataFrame) -> dict[str, Json]:
    name = "the index"
    try:
        axes = {"index": _encode_index(frame.index), "columns": _encode_index(frame.columns)}
        data = []
        for j in range(frame.shape[1]):
            name = f"column {frame.columns[j]!r}"
            data.append(_encode_values(frame.iloc[:, j]))
    except (TypeError, pa.ArrowException) as error:
        raise BayesmiError(
            f"Cannot save {name}: it holds objects that only pickle could store ({error}). "
            "Convert it to text, or drop it before fitting."
        ) from error
    # Other attributes than the labels may hold anything, and are not saved.
    labels = Labels.of(frame)
    named = [name for name in frame.columns if name in labels.variables]
    variables = [[encode_cell(name), labels.variables[name]] for name in named]
    return {**axes, "data": data, "labels": variables, "codes": labels.attrs.get("codes")}


def decode_frame(found: dict[str, Json]) -> pd.DataFrame:
    columns = [_decode_values(column) for column in found["data"]]
    if len(set(map(len, columns))) != 1:
        raise BayesmiError("The columns of its data differ in length.")
    frame = pd.concat(columns, axis=1)
    frame.index, frame.columns = _decode_index(found["index"]), _decode_index(found["columns"])
    variables = {decode_cell(name): text for name, text in found.get("labels", ())}
    frame.attrs = Labels.read({"labels": variables, "codes": found.get("codes")}).attrs
    return frame
