"""R's .rds and .RData files.

``rdata`` parses the file into a tree, and runs nothing in it. Only the chosen data frame is then
converted, column by column, so an odd column or object beside it seldom does harm.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from rdata import parser
from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType

from bayesmi.errors import BayesmiError, check_choice, listed
from bayesmi.files.compression import unpack
from bayesmi.files.encodings import Decoder, is_codec
from bayesmi.files.export.names import free_name
from bayesmi.files.statistical.calendars import DAY, days, durations, moments, on_calendar
from bayesmi.files.statistical.labelled_columns import StoredColumn, StoredTable, check_shape

_ORIGIN = "1970-01-01"
_SECONDS = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_NUMERIC = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.CPLX)


class _UnreadableError(Exception):
    """A column that is no vector of numbers or text."""


def read_r(file: Path, sheet: str | None, encoding: str | None) -> StoredTable:
    if encoding and not is_codec(encoding):
        raise BayesmiError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.")
    content = unpack(file)
    compact: dict[bytes, Callable[[RObject], tuple[RObjectInfo, object]]] = {
        **parser.DEFAULT_ALTREP_MAP,
        b"compact_intseq": partial(_sequence, file=file, kind=RObjectType.INT),
        b"compact_realseq": partial(_sequence, file=file, kind=RObjectType.REAL),
        b"deferred_string": _numbers_as_text,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    try:
        parsed = parser.parse_data(content, altrep_constructor_dict=compact, extension=extension)
    except BayesmiError:
        raise
    except (NotImplementedError, KeyError, ValueError, RecursionError) as error:
        raise BayesmiError(
            f"Cannot read {file}: it is damaged, or holds objects that only R reads "
            f"({error}). In R, save the data frame alone, with saveRDS."
        ) from error
    decoder = Decoder(encoding, declared=parsed.extra.encoding)
    tree = _Tree(decoder)
    table = tree.table(tree.choose(parsed.object, sheet, file), file)
    decoder.warn_of_guess(file)
    return table


def _info(kind: RObjectType, flags: int = 0) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=flags, reference=0)


def _sequence(state: RObject, file: Path, kind: RObjectType) -> tuple[RObjectInfo, np.ndarray]:
    """R keeps ``4:1`` as a length, a start and a step. rdata 1.1 cuts a falling one short."""
    length, start, step = state.value
    check_shape(file, int(length), 1)
    values = start + step * np.arange(int(length))
    return _info(kind), values.astype(np.int32 if kind is RObjectType.INT else float)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """R keeps ``as.character(x)`` as x. rdata 1.1 loses its gaps, and writes too many digits."""
    numbers, _ = state.value
    values = np.ma.filled(numbers.value.astype(float), np.nan)
    texts = [None if np.isnan(x) else f"{x:.15g}".encode() for x in values]
    plain = _info(RObjectType.CHAR, CharFlags.ASCII)
    return _info(RObjectType.STR), [RObject(plain, text, None) for text in texts]


class _Tree:
    """Reads the nodes of a parsed file."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder

    def text(self, node: RObject) -> str | None:
        if node.value is None:
            return None
        if node.info.gp & CharFlags.UTF8:
            return node.value.decode("utf-8", errors="replace")
        if node.info.gp & CharFlags.LATIN1:
            return node.value.decode("cp1252", errors="replace")  # As R itself reads "latin1".
        return self.decoder.decode(node.value)

    def pairs(self, node: RObject | None) -> dict[str, RObject]:
        """A linked list with names: an object's attributes, or a workspace."""
        found = {}
        while node is not None and node.info.type is RObjectType.LIST:
            item, rest = node.value
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                found[self.text(symbol.value) or ""] = item
            node = rest
        return found

    def attribute(self, node: RObject, name: str) -> RObject | None:
        return self.pairs(node.attributes).get(name)

    def words(self, node: RObject, attribute: str) -> list[str]:
        """An attribute that is text; empty if there is none."""
        return self.strings(self.attribute(node, attribute))

    def strings(self, node: RObject | None) -> list[str]:
        if node is None or node.info.type is not RObjectType.STR:
            return []
        return [self.text(item) or "" for item in node.value]

    def is_frame(self, node: RObject) -> bool:
        return node.info.type is RObjectType.VEC and "data.frame" in self.words(node, "class")

    def choose(self, root: RObject, sheet: str | None, file: Path) -> RObject:
        """The data frame that the file is, or one of those in its workspace or named list."""
        if self.is_frame(root):
            return root
        objects = self.pairs(root)
        if root.info.type is RObjectType.VEC:
            objects = dict(zip(self.words(root, "names"), root.value, strict=False))
        frames = {name: node for name, node in objects.items() if self.is_frame(node)}
        if not frames:
            held = f", only {listed(objects)}" if objects else ""
            raise BayesmiError(f"{file} holds no data frame{held}. In R, save one with saveRDS.")
        if sheet is not None:
            check_choice("data frame", sheet, frames)
            return frames[sheet]
        if len(frames) > 1:
            raise BayesmiError(
                f"{file} holds several data frames: {listed(frames)}. "
                "Name one with --sheet or sheet=."
            )
        return next(iter(frames.values()))

    def table(self, frame: RObject, file: Path) -> StoredTable:
        names = self.words(frame, "names")
        rows = self.vector(self.pairs(frame.attributes)["row.names"])
        # Rows without names are kept as NA and their count.
        unnamed = len(rows) == 2 and pd.isna(rows[0])
        count = abs(int(rows[1])) if unnamed else len(rows)
        check_shape(file, count, len(names))
        columns, unreadable = [], {}
        numbered = not unnamed and pd.api.types.is_numeric_dtype(rows)
        if not unnamed and not numbered:
            columns.append(StoredColumn(free_name("row_names", names), rows))
        # The package foreign puts the variable labels on the frame.
        labels = self.words(frame, "variable.labels") or self.words(frame, "var.labels")
        if len(labels) != len(names):
            labels = [""] * len(names)
        for name, label, node in zip(names, labels, frame.value, strict=True):
            try:
                found = list(self.columns(name, node, count))
            except _UnreadableError as error:
                unreadable[name] = str(error)
            else:
                columns += [replace(column, label=column.label or label) for column in found]
        if numbered:
            columns = [replace(one, values=one.values.set_axis(rows)) for one in columns]
        return StoredTable(columns, unreadable)

    def columns(self, name: str, node: RObject, rows: int) -> Iterator[StoredColumn]:
        """One column; or, for a matrix or an inner frame, each of its own as ``name.part``."""
        if self.is_frame(node):
            for part, inner in zip(self.words(node, "names"), node.value, strict=True):
                yield from self.columns(f"{name}.{part}", inner, rows)
            return
        if "POSIXlt" in self.words(node, "class"):
            raise _UnreadableError("it is a POSIXlt; in R, convert it with as.POSIXct")
        column = self.column(name, node)
        if len(column.values) == rows:
            yield column
            return
        if rows == 0 or len(column.values) % rows:
            raise _UnreadableError(f"it has {len(column.values)} values for {rows} rows")
        margins = self.attribute(node, "dimnames")
        parts = self.strings(margins.value[-1]) if margins else []
        width = len(column.values) // rows
        if len(parts) != width:
            parts = [str(j + 1) for j in range(width)]
        for j, part in enumerate(parts):
            values = column.values.iloc[j * rows : (j + 1) * rows].reset_index(drop=True)
            yield replace(column, name=f"{name}.{part}", values=values)

    def column(self, name: str, node: RObject) -> StoredColumn:
        classes = self.words(node, "class")
        column = StoredColumn(name, self.vector(node), " ".join(self.words(node, "label")))
        if "factor" in classes:
            levels = self.words(node, "levels")
            texts = column.values.map(dict(enumerate(levels, start=1)))
            factor = pd.Categorical(texts, list(dict.fromkeys(levels)), "ordered" in classes)
            return replace(column, values=pd.Series(factor))
        if "integer64" in classes:
            whole = node.value.view(np.int64)
            gaps = whole == np.iinfo(np.int64).min
            return replace(column, values=pd.Series(pd.arrays.IntegerArray(whole, gaps)))
        if "Date" in classes:
            return on_calendar(column, partial(days, origin=_ORIGIN))
        if "POSIXct" in classes:
            return on_calendar(column, partial(moments, origin=_ORIGIN))
        if "difftime" in classes:
            unit = _SECONDS[self.words(node, "units")[0]]
            return on_calendar(column, partial(durations, unit=unit))
        return self.labelled(column, node)

    def labelled(self, column: StoredColumn, node: RObject) -> StoredColumn:
        """The value labels and missing codes that haven keeps from Stata, SPSS and SAS."""
        attributes, values = self.pairs(node.attributes), column.values
        if "na_values" in attributes:
            values = values.mask(values.isin(self.vector(attributes["na_values"])))
        if "na_range" in attributes:
            values = values.mask(values.between(*self.vector(attributes["na_range"])))
        known = {}
        if "labels" in attributes:
            labels = attributes["labels"]
            known = dict(zip(self.vector(labels), self.words(labels, "names"), strict=False))
        return replace(column, values=values, value_labels=known)

    def vector(self, node: RObject) -> pd.Series:
        kind = node.info.type
        if kind is RObjectType.STR:
            return pd.Series([self.text(item) for item in node.value], dtype=object)
        if kind is RObjectType.VEC:
            empty = RObjectType.NILVALUE
            cells = [None if x.info.type is empty else self.vector(x).tolist() for x in node.value]
            return pd.Series(cells, dtype=object)
        if kind not in _NUMERIC:
            raise _UnreadableError("it holds R objects that are neither numbers nor text")
        gaps, values = np.ma.getmaskarray(node.value), np.ma.getdata(node.value)
        if kind is RObjectType.LGL:
            return pd.Series(pd.arrays.BooleanArray(values, gaps) if gaps.any() else values)
        if kind is RObjectType.INT:
            return pd.Series(values, dtype=np.int64).mask(gaps)
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        return pd.Series(np.where(np.isnan(values), np.nan, values))
