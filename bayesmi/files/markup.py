"""What a workbook's XML says of a sheet, beyond the values that its reader gives."""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree

from bayesmi.files.cells.grids import column_number

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
# A sheet may have millions of cells, so patterns pick out the few facts that are needed.
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!\s*</)')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<attributes>[^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?P<empty><(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)


class Place(NamedTuple):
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
    first: Place
    last: Place


@dataclass
class Markup:
    """``rows`` and ``columns`` reach the furthest value. ``unsolved`` are formulas with none."""

    rows: int = 0
    columns: int = 0
    unsolved: list[Place] = field(default_factory=list)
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
    markup.columns = max((column_number(column.decode()) for column in letters), default=0)
    if not re.search(rb"[<:]f[ >]", xml):
        return markup
    for formula in _FORMULA.finditer(xml):
        place = re.search(rb'\br="([A-Z]+)(\d+)"', formula["attributes"])
        gave_empty_text = formula["empty"] and b't="str"' in formula["attributes"]
        if place and not gave_empty_text:
            column, row = place.groups()
            markup.unsolved.append(Place(int(row) - 1, column_number(column.decode()) - 1))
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
        place = Place(row, column)
        column += _count(cell, "columns-repeated")
        if _VALUE_TYPE in cell.attrib or len(cell):
            markup.rows = row + _count(cells, "rows-repeated")
            markup.columns = max(markup.columns, column)
        elif f"{_TABLE}formula" in cell.attrib:
            markup.unsolved.append(place)
        down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if down * across > 1:
            markup.merges.append(Merge(place, Place(row + down - 1, place.column + across - 1)))
