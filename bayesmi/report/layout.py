"""Tables and pictures, arranged to fit a page."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmi.formatting import level_text, p_text
from bayesmi.report.blocks import Gallery, Row, Table, draw
from bayesmi.report.subject import Subject

MOST_ABREAST = 5

_OF_THE_VARIABLE = ("Overall p",)
SMALL = (4.4, 3.1)  # inches, for pictures that stand two abreast
MOST_FIGURES = 12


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


def gallery(
    subject: Subject,
    caption: str,
    names: Sequence[str],
    plot: Callable[..., Axes],
    of: object,
    **options: object,
) -> Gallery:
    """``plot(of, name)`` for the first few names."""
    pictures = [
        draw(subject.labels.get(n, n), SMALL, plot, of, n, **options) for n in names[:MOST_FIGURES]
    ]
    return Gallery(caption + counted(len(pictures), len(names)), pictures)


def table_of_tests(subject: Subject, caption: str, tests: pd.DataFrame, note: str) -> Table:
    """``tests`` has the columns of ``ph_test``, with labels for terms."""
    rows = [
        Row([test.term, f"{test.statistic:.2f}", f"{test.df:g}", p_text(test.p)])
        for test in tests.itertuples()
    ]
    statistic = "F (D1)" if subject.result.m > 1 else "χ²"
    header = ["Term", statistic, "df", "p"]
    return Table(
        caption, header, with_causes(rows, list(tests["cause"]), len(subject.designs) > 1), note
    )
