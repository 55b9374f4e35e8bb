"""A user's data file as a DataFrame."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, cast

import pandas as pd

from bayesmi.errors import BayesmiError, check_choice
from bayesmi.files.cells.columns import type_table
from bayesmi.files.cells.detection_limits import check_limits
from bayesmi.files.cells.grids import CellTable, Search, Window, read_window
from bayesmi.files.cells.inference import Conventions, respell, warn_of_unused_codes
from bayesmi.files.cells.spelling import tidy_label
from bayesmi.files.cells.totals import without_totals
from bayesmi.files.compression import is_workbook, unpack
from bayesmi.files.delimited_text import TextTable, text_table
from bayesmi.files.encodings import as_utf8
from bayesmi.files.statistical.reading import is_typed, read_typed
from bayesmi.files.workbooks import sheet_table
from bayesmi.files.writing import PathLike

_Item = TypeVar("_Item")


def read(
    path: PathLike,
    *,
    na: Iterable[object] = (),
    names: Iterable[str] | None = None,
    labels: Iterable[str] = (),
    limits: Iterable[str] = (),
    sheet: str | None = None,
    skip: int | None = None,
    cells: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    merge_case: bool = True,
) -> pd.DataFrame:
    """Read delimited text, a workbook, or a Stata, SPSS, SAS, R, Parquet or Feather file.

    It finds the delimiter, header, decimal mark and date order itself. A column that could be
    read in two ways, or that has a stray cell, stays text with a warning that names the cure; an
    analysis that uses it is refused. Value labels become categories. Blank cells, ``NA``,
    ``N/A``, ``.``, ``#N/A``, ``NaN`` and ``NULL`` are missing.

    Parameters
    ----------
    na
        Further codes for missing, such as ``[999, "unknown"]``. They apply to every column.
    names
        The columns that you will use. They are found whatever their letter case, and take these
        spellings. One that cannot be typed is refused at once, and any other is quietly text.
    labels
        Columns to read as text, even if they look like numbers.
    limits
        Columns with cells such as ``<0.5`` or ``>200``. These become gaps, and for ``crp`` the new
        columns ``crp_lower`` and ``crp_upper`` hold the limits. Give them to the joint model as
        ``Covariate(between=("crp_lower", "crp_upper"))``, or the gaps count as missing at random.
    skip, cells
        Where the table is, in text or a workbook: the number of lines above its header, or its
        range with the header, such as ``"A4:F120"``. All rows in such a range are data, even
        totals. ``"A4:F"`` leaves the end to be found.
    sheet, encoding, decimal, dayfirst
        The sheet; the text encoding; ``"."`` or ``","``; and whether 01/02 is in February.
    merge_case
        Read ``Male`` and ``male`` as one label, with a warning.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "a.csv").write_text("Trial 7\\nbili;pain\\n1,5;None\\nNA;mild\\n")
    ...     read(Path(folder, "a.csv"))
       bili  pain
    0   1.5  None
    1   NaN  mild
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise BayesmiError(f"There is no file {path}.")
    check_choice("decimal mark", decimal, [None, ".", ","])
    codes = {tidy_label(str(code)).casefold() for code in _as_list(na)}
    needed = None if names is None else _as_list(names)
    as_labels = _as_list(labels)
    limited = list(dict.fromkeys(_as_list(limits)))
    wanted = (needed or []) + as_labels + limited
    window = read_window(skip, cells)
    rules = Conventions(decimal, dayfirst, as_labels, needed, merge_case)
    try:
        if is_typed(file):
            if window != Window():
                raise BayesmiError(f"skip and cells are for text and workbooks, not for {path}.")
            return read_typed(file, rules, codes, limited, sheet, encoding)
        search = Search(file, window, needed or [], codes)
        table, delimiter = _untyped_table(search, sheet, encoding)
    except (BayesmiError, Warning):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise BayesmiError(f"Cannot read {path}; it may be damaged or locked: {error}") from error
    if not window.exact:
        table = without_totals(table, codes, file)
    spelled = respell(list(table.columns), wanted)
    table = CellTable(table.lines, dict(zip(spelled, table.columns.values(), strict=True)))
    check_limits(limited, as_labels, spelled)
    for name in as_labels:
        check_choice("column", name, spelled)
    rules = replace(rules, point_is_decimal=delimiter != ";")
    frame, codes_found = type_table(table, rules, codes, limited)
    warn_of_unused_codes(codes, codes_found)
    return frame


def _untyped_table(search: Search, sheet: str | None, encoding: str | None) -> TextTable:
    raw = unpack(search.path)
    if is_workbook(raw):
        return TextTable(sheet_table(raw, sheet, search), delimiter="")
    raw = as_utf8(raw, search.path, encoding)
    return text_table(raw, search)


def _as_list(items: Iterable[_Item]) -> list[_Item]:
    """A lone name or code stands for a list of one."""
    lone = isinstance(items, str | int | float)
    return [cast(_Item, items)] if lone else list(items)
