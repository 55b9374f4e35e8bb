"""What a report is made of, in no particular format. All text is plain text."""

import io
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmi.tables.labels import level_text

DPI = 200
SMALL = (4.4, 3.1)
"""Inches, for pictures that stand two abreast."""
TALLEST = 40
MOST_FIGURES = 12

Style: TypeAlias = Literal["plain", "quiet", "code", "good", "bad", "note"]
MOST_ABREAST = 5
_OF_THE_VARIABLE = ("Overall p",)


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    """``lead`` comes first, in bold."""

    text: str
    style: Style = "plain"
    lead: str = ""


@dataclass(frozen=True)
class Items:
    texts: Sequence[str]
    numbered: bool = False


@dataclass(frozen=True)
class Row:
    """A row of one cell spans the table, as a heading. An indented one is part of the one above."""

    cells: Sequence[str]
    indented: bool = False


@dataclass(frozen=True)
class Table:
    """The first ``text_columns`` hold words, and the rest numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Row]
    note: str = ""
    text_columns: int = 1
    continued: bool = False  # more columns of the table before


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes
    width: float  # inches
    height: float


@dataclass(frozen=True)
class Gallery:
    """Pictures under one caption. Their own captions describe them to a screen reader."""

    caption: str
    pictures: Sequence[Picture]
    abreast: int = 2


Block: TypeAlias = Heading | Paragraph | Items | Table | Picture | Gallery


def photograph(caption: str, figure: Figure) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    width, height = figure.get_size_inches()
    return Picture(caption, buffer.getvalue(), float(width), float(height))


def draw(
    caption: str,
    size: tuple[float, float],
    plot: Callable[..., Axes],
    *args: object,
    **options: object,
) -> Picture:
    """Call a plot on a figure of its own, which pyplot knows nothing of."""
    width, height = size
    figure = Figure(figsize=(width, min(height, TALLEST)), layout="constrained")
    plot(*args, ax=figure.subplots(), **options)
    return photograph(caption, figure)


def nested(caption: str, table: pd.DataFrame) -> Table:
    """A table whose first columns are a variable and its levels, with the levels set beneath it.

    A column ``Cause`` before them becomes headings. ``table.attrs["notes"]`` go underneath.
    """
    causes = list(table["Cause"]) if table.columns[0] == "Cause" else None
    body = table.iloc[:, 1:] if causes else table
    first, _, *names = map(str, body.columns)
    rows = []
    for i, (variable, level, *cells) in enumerate(body.to_numpy().tolist()):
        if causes and causes[i]:
            rows.append(Row([f"Cause: {causes[i]}"]))
        if variable and not level:
            rows.append(Row([variable, *cells]))
            continue
        pairs = list(zip(names, cells, strict=True))
        if variable:
            rows.append(Row([variable, *(c if n in _OF_THE_VARIABLE else "" for n, c in pairs)]))
        own = ["" if name in _OF_THE_VARIABLE else cell for name, cell in pairs]
        rows.append(Row([level, *own], indented=True))
    return Table(caption, [first, *names], rows, " ".join(table.attrs.get("notes", ())))


def in_parts(table: Table, parts: Sequence[Sequence[int]]) -> Iterator[Table]:
    """The first column with each list of others, in tables narrow enough for a page."""
    narrow = [
        own.tolist()
        for part in parts
        if part
        for own in np.array_split(part, math.ceil(len(part) / MOST_ABREAST))
    ]
    for i, columns in enumerate(narrow):
        kept = [0, *columns]
        rows = [
            row if len(row.cells) == 1 else replace(row, cells=[row.cells[j] for j in kept])
            for row in table.rows
        ]
        rows = [row for row in rows if any(row.cells[1:]) or not row.indented]
        note = table.note if i == len(narrow) - 1 else ""
        yield Table(table.caption, [table.header[j] for j in kept], rows, note, continued=i > 0)


def with_causes(rows: Sequence[Row], causes: Sequence[Hashable], several: bool) -> list[Row]:
    """The rows, with a heading wherever the cause changes."""
    found = []
    for i, (row, cause) in enumerate(zip(rows, causes, strict=True)):
        if several and (i == 0 or cause != causes[i - 1]):
            found.append(Row([f"Cause: {level_text(cause)}"]))
        found.append(row)
    return found


def counted(shown: int, total: int) -> str:
    """What a caption adds if some pictures were left out."""
    return f" ({shown} of {total})" if shown < total else ""
