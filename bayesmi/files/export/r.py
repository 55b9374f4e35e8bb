"""R's own files, through rdata: a data frame with its factors, dates and variable labels."""

import datetime
import re
from pathlib import Path

import numpy as np
import pandas as pd
import rdata
from rdata.conversion import to_r
from rdata.missing import R_FLOAT_NA, R_INT_NA
from rdata.parser import RObject

from bayesmi.files.export.columns import (
    Capacity,
    has_clock_times,
    is_categorical,
    plain_column,
    with_text_levels,
)
from bayesmi.files.labels import Labels

_R = Capacity("R", 2**53 - 1, datetime.date.min, 2**31 - 1, "utf-8", re.compile("\0"))


class _Object:
    """A vector or list, with attributes. rdata's own data frames have no order, date or label."""

    def __init__(self, content: object, attributes: dict[str, object]) -> None:
        self.content, self.attributes = content, attributes


def _construct(own: _Object, converter: "to_r.Converter") -> RObject:
    bare = converter.convert_to_r_object(own.content)
    if not own.attributes:
        return bare
    return to_r.build_r_object(
        bare.info.type,
        value=bare.value,
        is_object="class" in own.attributes,
        attributes=converter.convert_to_r_attributes(own.attributes),
    )


def _with_gaps(cells: np.ndarray, column: pd.Series) -> np.ndarray:
    gaps = column.isna().to_numpy()
    if cells.dtype.kind == "f":
        return np.where(gaps, R_FLOAT_NA, cells)
    return np.ma.array(cells, mask=gaps, fill_value=True if cells.dtype == bool else R_INT_NA)


def _vector(column: pd.Series) -> _Object:
    column = plain_column(column, _R)
    if is_categorical(column):
        levels = with_text_levels(column).cat.categories.to_numpy(object)
        classes = np.array(["ordered", "factor"] if column.cat.ordered else ["factor"])
        positions = _with_gaps(1 + column.cat.codes.to_numpy(np.int32), column)
        return _Object(positions, {"levels": levels, "class": classes})
    if column.dtype == "boolean":
        return _Object(_with_gaps(column.to_numpy(bool, na_value=False), column), {})
    if column.dtype.kind == "M":
        seconds = (column.to_numpy() - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        if has_clock_times(column):
            classes = np.array(["POSIXct", "POSIXt"])
            return _Object(_with_gaps(seconds, column), {"class": classes, "tzone": "UTC"})
        return _Object(_with_gaps(seconds / 86_400, column), {"class": "Date"})
    if column.dtype.kind == "f":
        return _Object(_with_gaps(column.to_numpy(), column), {})
    return _Object(column.to_numpy(object), {})


def write_r(table: pd.DataFrame, path: Path) -> None:
    """In an ``.RData`` file the data frame is called ``long``."""
    labels, vectors = Labels.of(table).variables, []
    for name, column in table.items():
        vectors.append(_vector(column))
        if name in labels:
            vectors[-1].attributes["label"] = labels[name]
    # This pair stands for the row names 1 to n.
    rows = np.ma.array([R_INT_NA, -len(table)], mask=[True, False], fill_value=R_INT_NA)
    names = table.columns.to_numpy(object)
    frame = _Object(vectors, {"names": names, "class": "data.frame", "row.names": rows})
    if path.suffix.lower() == ".rds":
        rdata.write_rds(path, frame, constructor_dict={_Object: _construct})
    else:
        rdata.write_rda(path, {"long": frame}, constructor_dict={_Object: _construct})
