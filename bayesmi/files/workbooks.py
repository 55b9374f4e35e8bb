"""A sheet of an Excel or OpenDocument workbook as a table of untyped cells."""

import datetime
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias
from xml.etree import ElementTree

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bayesmi.errors import BayesmiError, DataWarning, check_choice, listed, warn
from bayesmi.files.cells import grids
from bayesmi.files.cells.grids import CellTable, GridLayout, GridRow, Search
from bayesmi.files.compression import MAX_SHEET_CELLS, ZIP, check_bytes, check_cells

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
# A sheet may have millions of cells, so patterns pick out the few facts that are needed.
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!\s*</)')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<attributes>[^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?P<empty><(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)
_Values: TypeAlias = list[list[object]]
"""A sheet's rows, from cell A1."""


class Address(NamedTuple):
    """A cell. Both count from 0."""

    row: int
    column: int

    def __str__(self) -> str:
        letters, number = "", self.column + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row + 1}"


class Merge(NamedTuple):
    first: Address
    last: Address


@dataclass
class Markup:
    """``rows`` and ``columns`` reach the furthest value. ``unsolved`` are formulas with none."""

    rows: int = 0
    columns: int = 0
    unsolved: list[Address] = field(default_factory=list)
    merges: list[Merge] = field(default_factory=list)


def read_markup(archive: zipfile.ZipFile) -> dict[str, Markup]:
    """By sheet. It is empty for a binary workbook."""
    members = archive.namelist()
    if "content.xml" in members:
        return _open_document(archive)
    if "xl/workbook.xml" not in members:
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    found = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        member = posixpath.normpath(targets.get(link, "")).lstrip("/")
        if member in members:
            found[sheet.get("name", "")] = _excel_sheet(archive.read(member))
    return found


def _excel_sheet(xml: bytes) -> Markup:
    markup, letters, last_row = Markup(), set(), b"0"
    for cell in _CELL.finditer(xml):
        column, last_row = cell.groups()
        letters.add(column)
    markup.rows = int(last_row)
    markup.columns = max((grids.column_number(column.decode()) for column in letters), default=0)
    if not re.search(rb"[<:]f[ >]", xml):
        return markup
    for formula in _FORMULA.finditer(xml):
        place = re.search(rb'\br="([A-Z]+)(\d+)"', formula["attributes"])
        gave_empty_text = formula["empty"] and b't="str"' in formula["attributes"]
        if place and not gave_empty_text:
            column, row = place.groups()
            markup.unsolved.append(Address(int(row) - 1, grids.column_number(column.decode()) - 1))
    return markup


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _open_document(archive: zipfile.ZipFile) -> dict[str, Markup]:
    found, markup, row = {}, Markup(), 0
    with archive.open("content.xml") as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table":
                found[element.get(f"{_TABLE}name", "")] = markup
                markup, row = Markup(), 0
            elif element.tag == f"{_TABLE}table-row":
                _note_row(element, row, markup)
                row += _count(element, "rows-repeated")
                element.clear()
    return found


def _note_row(cells: ElementTree.Element, row: int, markup: Markup) -> None:
    column = 0
    for cell in cells:
        place = Address(row, column)
        column += _count(cell, "columns-repeated")
        if _VALUE_TYPE in cell.attrib or len(cell):
            markup.rows = row + _count(cells, "rows-repeated")
            markup.columns = max(markup.columns, column)
        elif f"{_TABLE}formula" in cell.attrib:
            markup.unsolved.append(place)
        down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if down * across > 1:
            markup.merges.append(Merge(place, Address(row + down - 1, place.column + across - 1)))


def sheet_table(raw: bytes, sheet: str | None, search: Search) -> CellTable:
    path = search.path
    markups, members = {}, []
    if raw.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()), path)
            markups, members = read_markup(archive), archive.namelist()
    is_open_document = "content.xml" in members
    for name, markup in markups.items():
        # The reader of OpenDocument lays out every sheet as soon as it opens the file.
        if sheet in (None, name) or is_open_document:
            where = f"Sheet {name!r} of {path}"
            check_cells(markup.rows, markup.columns, MAX_SHEET_CELLS, where)
    with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
        sheet = _choose_sheet(book, markups, path) if sheet is None else sheet
        check_choice("sheet", sheet, book.sheet_names)
        # Calamine refuses to look for OpenDocument's merges, which the markup has.
        found = book.get_sheet_by_name(sheet, load_merged_cells=not is_open_document)
        values = [list(map(_plain, row)) for row in found.to_python(skip_empty_area=False)]
        spans = [] if is_open_document else found.merged_cell_ranges or []
    if any(isinstance(cell, datetime.time) for row in values for cell in row):
        if "xl/workbook.xml" in members:
            _restore_early_dates(values, raw, sheet, "openpyxl")
        elif not members:
            _restore_early_dates(values, raw, sheet, "xlrd")
    markup = markups.get(sheet, Markup())
    merges = markup.merges or [Merge(Address(*first), Address(*last)) for first, last in spans]
    _fill_down(values, merges)

    grid = search.window.crop(GridRow(line, row) for line, row in enumerate(values, 1))
    start = grids.find_header(grid, search)
    # A name that is merged down to a later row shows that the header has several tiers.
    tiers = [merge.last.row + 1 for merge in merges if merge.first.row + 1 == grid[start].line]
    last_tier = max(tiers, default=0)
    while start + 1 < len(grid) and grid[start + 1].line <= last_tier:
        start += 1
    layout = grids.find_layout(grid, start, search)
    _warn_of_gaps(layout, values, merges, markup.unsolved, search)
    columns = [pd.Series(cells, dtype=object) for cells in layout.cells()]
    return grids.name_columns(layout.names, columns, [row.line for row in layout.body], path)


def _choose_sheet(book: CalamineWorkbook, markups: dict[str, Markup], path: Path) -> str:
    """The one with a table. A hidden one counts only if no other has any."""

    def has_table(name: str) -> bool:
        if name in markups and markups[name].rows:
            return markups[name].rows > 1 and markups[name].columns > 1
        return min(book.get_sheet_by_name(name, load_merged_cells=False).end or (0, 0)) > 0

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    every = [sheet.name for sheet in sheets]
    used = list(filter(has_table, shown)) or list(filter(has_table, every))
    if len(used) > 1:
        raise BayesmiError(f"{path} has tables on {listed(used)}. Choose with --sheet or sheet=.")
    return (used or shown or every)[0]


def _plain(cell: object) -> object:
    """A workbook keeps every number as a float, and makes nothing of a date that has no time."""
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    return cell


def _restore_early_dates(
    values: _Values, raw: bytes, sheet: str, engine: Literal["openpyxl", "xlrd"]
) -> None:
    """Calamine gives only the time of day for a date before 1900. The slower readers keep it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=engine)
        slow = pd.read_excel(
            io.BytesIO(raw), sheet, header=None, dtype=object, na_filter=False, engine=engine
        )
    for row, others in zip(values, slow.to_numpy().tolist(), strict=False):
        for j, other in enumerate(others[: len(row)]):
            if isinstance(row[j], datetime.time):
                row[j] = other


def _value(values: _Values, place: Address) -> object:
    inside = place.row < len(values) and place.column < len(values[place.row])
    return values[place.row][place.column] if inside else ""


def _fill_down(values: _Values, merges: Sequence[Merge]) -> None:
    """Give each row its merged value. A row with nothing of its own stays blank."""
    for first, last in merges:
        value = _value(values, first)
        for row in values[first.row + 1 : last.row + 1]:
            if value != "" and grids.filled(row):
                row[first.column] = value


def _warn_of_gaps(
    layout: GridLayout,
    values: _Values,
    merges: Sequence[Merge],
    unsolved: Sequence[Address],
    search: Search,
) -> None:
    """Name the cells of the table that are gaps here, but do not look so in a spreadsheet."""
    left = search.window.columns.start if search.window.columns else 0
    named = {left + j for j, name in enumerate(layout.names) if name}
    rows = range(layout.body[0].line - 1, layout.body[-1].line)
    last_line = search.window.last_line or float("inf")
    formulas = [
        str(place)
        for place in unsolved
        if place.column in named and rows.start <= place.row < last_line
    ]
    if formulas:
        warn(
            f"In {search.path.name}, the formulas in {listed(formulas)} have no stored value, so "
            "they are read as missing. Open the workbook in a spreadsheet program and save it.",
            DataWarning,
        )
    across = [
        f"{first}:{last}"
        for first, last in merges
        if first.row in rows
        and _value(values, first) != ""
        and not named.isdisjoint(range(first.column + 1, last.column + 1))
    ]
    if across:
        warn(
            f"In {search.path.name}, {listed(across)} are merged across columns. The value goes "
            "to the first, and the others are read as missing. If that is wrong, unmerge them.",
            DataWarning,
        )
