"""A report as a Word document, on A4, with tables that can be edited."""

import datetime
import io
import re
from collections.abc import Sequence

import docx
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.shared import Inches, Mm, Pt, RGBColor
from docx.styles.style import ParagraphStyle
from docx.text.paragraph import Paragraph as WordParagraph

from bayesmi.report.blocks import Block, Gallery, Heading, Items, Paragraph, Picture, Row, Table

WIDTH, HEIGHT = 6.85, 9.0  # inches that a table or picture may take
MOST_ROWS_UNBROKEN = 35
CELL_MARGIN = 2  # points
_INK = {"quiet": "5A6672", "good": "00694C", "bad": "B03A00", "note": "7A5200"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def render_word(title: str, blocks: Sequence[Block]) -> bytes:
    document = _blank(title)
    document.add_heading(_text(title), 0)
    for block in blocks:
        match block:
            case Heading():
                heading = document.add_heading(_text(block.text), 0 if block.new_part else 1)
                heading.paragraph_format.page_break_before = block.new_part
            case Paragraph():
                _paragraph(document, block)
            case Items():
                for text in block.texts:
                    style = "List Number" if block.numbered else "List Bullet"
                    document.add_paragraph(_text(text), style)
            case Table():
                _table(document, block)
            case Picture():
                _pictures(document, [block], block.caption, abreast=1)
            case Gallery():
                _pictures(document, block.pictures, block.caption, block.abreast)
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _text(text: str) -> str:
    """A Word file cannot hold control characters."""
    return _NOT_XML.sub("\ufffd", text)


def _blank(title: str) -> Document:
    document = docx.Document()
    page = document.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(18)
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Arial", Pt(10)
    normal.paragraph_format.space_after = Pt(6)
    for name in ("Title", "Heading 1", "Caption"):
        document.styles[name].font.color.rgb = RGBColor(0, 0, 0)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer.paragraph_format.element.append(_element("fldSimple", instr="PAGE"))
    about = document.core_properties
    about.title, about.author, about.comments = _text(title)[:255], "", ""
    about.created = about.modified = datetime.datetime.now(datetime.UTC)
    return document


def _paragraph(document: Document, block: Paragraph) -> WordParagraph:
    paragraph = document.add_paragraph()
    if block.lead:
        paragraph.add_run(f"{_text(block.lead)} ").bold = True
    paragraph.add_run(_text(block.text))
    for run in paragraph.runs:
        if block.style in _INK:
            run.font.color.rgb = RGBColor.from_string(_INK[block.style])
        if block.style in ("quiet", "code"):
            run.font.size = Pt(8.5)
        if block.style == "code":
            run.font.name = "Courier New"
    return paragraph


def _pictures(document: Document, pictures: Sequence[Picture], caption: str, abreast: int) -> None:
    for start in range(0, len(pictures), abreast):
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.keep_with_next = start + abreast >= len(pictures)
        for picture in pictures[start : start + abreast]:
            scale = min(1, 0.99 * WIDTH / abreast / picture.width, HEIGHT / picture.height)
            width = Inches(scale * picture.width)
            run = paragraph.add_run()
            run.add_picture(io.BytesIO(picture.png), width=width)
            for side in ("distL", "distR"):  # LibreOffice would add a margin.
                run.element.xpath(".//wp:inline")[0].set(side, "0")
            run.element.xpath(".//wp:docPr")[0].set("descr", _text(picture.caption))
    document.add_paragraph(_text(caption), "Caption")


def _element(tag: str, **attributes: str) -> BaseOxmlElement:
    return OxmlElement(f"w:{tag}", {qn(f"w:{key}"): value for key, value in attributes.items()})


def _rule(paragraph: WordParagraph, *sides: str) -> None:
    """Draw lines on the sides of the cell that holds a paragraph. python-docx cannot."""
    borders = _element("tcBorders")
    borders.extend([_element(side, val="single", sz="8", color="000000") for side in sides])
    paragraph.paragraph_format.element.getparent().get_or_add_tcPr().append(borders)


def _ems(text: str) -> float:
    """The width of the longest line, with room for a wider font than Arial."""
    lines = text.split("\n")
    return max(sum(0.35 if c in " .,()ilt" else 0.68 for c in line) for line in lines)


def _widths(table: Table, points: float) -> list[float]:
    """Inches for each column. No number or word is broken, and texts share the rest."""
    rows = [row.cells for row in table.rows if len(row.cells) > 1]

    def inches(ems: float) -> float:
        return (ems * points + 2 * CELL_MARGIN + 2) / 72

    least, wanted = [], []
    for j, name in enumerate(table.header):
        heading = max((1.1 * _ems(word) for word in name.split()), default=0)
        whole = max([heading, *(_ems(row[j]) for row in rows)])
        if j < table.text_columns:
            word = max([heading, *(_ems(word) for row in rows for word in row[j].split())])
            least.append(inches(min(max(word, min(whole, 8)) + 0.7, 14)))
            wanted.append(inches(min(whole + 1.5, 30)))
        else:
            least.append(inches(whole))
            wanted.append(inches(whole))
    share = (WIDTH - sum(least)) / max(sum(wanted) - sum(least), 0.01)
    return [a + (b - a) * min(max(share, 0), 1) for a, b in zip(least, wanted, strict=True)]


def _cell_style(document: Document, points: float) -> ParagraphStyle:
    name = f"Table text {points:g}"
    if name not in document.styles:
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = document.styles["Normal"], Pt(points)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1.5)
        style.paragraph_format.line_spacing = 1
    return document.styles[name]


def _table(document: Document, table: Table) -> None:
    caption = document.add_paragraph(_text(table.caption), "Caption").paragraph_format
    caption.keep_with_next, caption.space_before, caption.space_after = True, Pt(8), Pt(4)
    points = 9.0
    while points > 7 and sum(_widths(table, points)) > WIDTH + 0.01:
        points -= 0.5
    widths = _widths(table, points)
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    margins = _element("tblCellMar")
    twips = str(20 * CELL_MARGIN)
    margins.extend([_element(side, w=twips, type="dxa") for side in ("left", "right")])
    document.element.body.xpath("w:tbl[last()]/w:tblPr/w:tblLayout")[0].addnext(margins)
    style = _cell_style(document, points)
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Inches(width * WIDTH / sum(widths))
    rows = [Row(table.header), *table.rows]
    for i, row in enumerate(rows):
        is_header, is_last, spans = i == 0, i == len(rows) - 1, len(row.cells) == 1
        heads = not is_last and rows[i + 1].indented and not row.indented
        cells = grid.add_row().cells
        if spans:
            cells[0].merge(cells[-1])
        for j, text in enumerate(row.cells):
            paragraph = cells[j].paragraphs[0]
            paragraph.style = style
            paragraph.add_run(_text(text)).bold = is_header or spans
            layout = paragraph.paragraph_format
            layout.keep_with_next = is_header or spans or heads or len(rows) <= MOST_ROWS_UNBROKEN
            if j < table.text_columns - 1:
                layout.right_indent = Pt(6)
            if j >= table.text_columns:
                layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if j >= table.text_columns and is_header and " " in text:
                layout.left_indent = Pt(3)  # or it could run into its neighbour
            if j == 0 and row.indented:
                layout.left_indent = Pt(10)
            if is_header:
                _rule(paragraph, "top", "bottom")
            elif is_last:
                _rule(paragraph, "bottom")
    header, *body = document.element.body.xpath("w:tbl[last()]/w:tr")
    for line in (header, *body):
        line.get_or_add_trPr().append(_element("cantSplit"))
    header.get_or_add_trPr().append(_element("tblHeader"))  # Repeat it on each page.
    _paragraph(document, Paragraph(table.note, "quiet")).paragraph_format.space_before = Pt(4)
