"""What a report is made of, in no particular format. All text is plain text."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure

DPI = 200
TALLEST = 40

Style: TypeAlias = Literal["plain", "quiet", "code", "good", "bad", "note"]


@dataclass(frozen=True)
class Heading:
    text: str
    new_part: bool = False  # it starts a page, and the headings after it are its own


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
