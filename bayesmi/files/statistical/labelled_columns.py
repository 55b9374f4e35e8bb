"""What a reader of a typed format hands over: the columns as the file has them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bayesmi.files.compression import MAX_TEXT_CELLS, check_cells


@dataclass(frozen=True)
class Column:
    name: str
    values: pd.Series
    label: str = ""
    """The variable label, such as "Bilirubin (mg/dl)"."""
    value_labels: Mapping[Hashable, str] = field(default_factory=dict)
    ordered: bool = False
    """Whether the value labels are ordinal."""
    single: bool = False
    """Whether the file holds the numbers in single precision."""
    caution: str = ""
    """A warning for whoever uses the column."""


@dataclass(frozen=True)
class Table:
    """The columns share an index. ``unreadable`` gives the reason for each one that is left out."""

    columns: list[Column]
    unreadable: Mapping[str, str] = field(default_factory=dict)


def check_shape(file: Path, rows: int, columns: int) -> None:
    check_cells(rows, columns, MAX_TEXT_CELLS, str(file))


def free_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name
