"""A document as a Word file, with tables that can be edited. Sizes are in points."""

import datetime
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from wsurv._typing import Floats
from wsurv.reporting.document.blocks import (
    Block,
    Bullets,
    Figure,
    Heading,
    Paragraph,
    Table,
    writable,
)

# A4, with a text block that also fits US letter paper.
_PAGE, _MARGIN, _TALLEST_PICTURE = (595, 842), 60, 600
_WIDTH, _WIDE = (side - 2 * _MARGIN for side in _PAGE)
_FONT, _CELL_SIZE, _PADDING, _INDENT = "Arial", 8.5, 4, 9
# A column of running text is wrapped to this width before a page is turned on its side.
_NARROWEST_TEXT = 105
# A small table is not stretched across the page: each column gains this much at most.
_WIDEST_GAP = 70
# A table with no more rows than this stays on one page.
_SHORT = 32
# Each style's size, whether it is bold, and the space before and after it.
_STYLES = {
    "Normal": (10.5, False, 0, 7),
    "Title": (17, True, 0, 10),
    "Heading 1": (13, True, 14, 5),
    "Caption": (9.5, False, 12, 4),
    "Table Text": (_CELL_SIZE, False, 1.5, 1.5),
    "Table Note": (8, False, 4, 12),
}


def render(title: str, blocks: Sequence[Block]) -> bytes:
    """Write the file's bytes."""
    document = _new_document(title)
    document.add_paragraph(writable(title), "Title")
    sideways = False
    for block in blocks:
        wide = isinstance(block, Table) and _widths(block)[0].sum() > _WIDTH
        if turned := wide != sideways:
            _set_page(document.add_section(), sideways := wide)
        if isinstance(block, Heading):
            heading = document.add_heading(writable(block.text), 1)
            heading.paragraph_format.page_break_before = block.new_page and not turned
        elif isinstance(block, Paragraph):
            document.add_paragraph().add_run(writable(block.text)).bold = block.notice or None
        elif isinstance(block, Bullets):
            for item in block.items:
                document.add_paragraph(writable(item), "List Bullet")
        else:
            _add_captioned(document, block, _WIDE if wide else _WIDTH)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _element(parent: Any, tag: str, **attributes: object) -> Any:
    element = OxmlElement(f"w:{tag}", {qn(f"w:{x}"): str(y) for x, y in attributes.items()})
    parent.append(element)
    return element


def _new_document(title: str) -> Any:
    document, now = Document(), datetime.datetime.now(datetime.UTC)
    properties = document.core_properties
    properties.title, properties.author, properties.comments = writable(title)[:255], "", ""
    properties.created = properties.modified = now
    for name, (size, bold, before, after) in _STYLES.items():
        if name not in document.styles:
            document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style = document.styles[name]
        # The template's theme fonts and rules would override those set here.
        for part in style.element.xpath(".//w:rFonts | .//w:pBdr"):
            part.getparent().remove(part)
        style.font.name, style.font.size, style.font.bold = _FONT, Pt(size), bold
        style.font.color.rgb, spacing = RGBColor(0, 0, 0), style.paragraph_format
        spacing.space_before, spacing.space_after = Pt(before), Pt(after)
        spacing.line_spacing = 1.15 if name == "Normal" else 1.0
    _set_page(document.sections[0], False)
    footer = document.sections[0].footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _element(
        _element(_element(footer.paragraph_format.element, "fldSimple", instr="PAGE"), "r"), "t"
    )
    return document


def _set_page(section: Any, sideways: bool) -> None:
    section.orientation = WD_ORIENT.LANDSCAPE if sideways else WD_ORIENT.PORTRAIT
    section.page_width, section.page_height = map(Pt, _PAGE[::-1] if sideways else _PAGE)
    for side in ("left", "right", "top", "bottom"):
        setattr(section, f"{side}_margin", Pt(_MARGIN))


def _add_captioned(document: Any, block: Table | Figure, room: float) -> None:
    if isinstance(block, Figure):
        _add_picture(document, block)
    caption = document.add_paragraph(style="Caption")
    caption.add_run(f"{writable(block.label)}. ").bold = True
    caption.add_run(writable(block.caption))
    caption.paragraph_format.keep_with_next = True
    if isinstance(block, Table):
        _add_table(document, block, room)
    else:
        caption.paragraph_format.space_before = caption.paragraph_format.space_after = Pt(0)
    document.add_paragraph(writable(block.note), "Table Note").paragraph_format.keep_together = True


def _add_picture(document: Any, figure: Figure) -> None:
    picture, paragraph = figure.picture, document.add_paragraph()
    scale = min(72, _WIDTH / picture.width, _TALLEST_PICTURE / picture.height)
    paragraph.alignment, paragraph.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    paragraph.add_run().add_picture(io.BytesIO(picture.png), width=Pt(scale * picture.width))
    (description,) = paragraph.paragraph_format.element.xpath(".//wp:docPr")
    description.set("descr", writable(figure.caption))


def _measure(text: str) -> float:
    """Estimate a cell's width. Digits are 0.56 of the font size wide, and punctuation half that."""
    ems = sum(0.3 if x in " .,()ijlt" else 0.72 if x.isupper() else 0.57 for x in text)
    return ems * _CELL_SIZE + 2 * _PADDING + 1


def _widths(table: Table) -> Floats:
    """Return the columns' widths: with intervals wrapped, with only text wrapped, and unwrapped."""
    widths = []
    for column, heading in enumerate(table.headings):
        rows = [row for row in table.rows if not row.is_heading]
        cells = [row.cells[column] for row in rows]
        indents = (_INDENT * (row.indented and column == 0) for row in rows)
        widest = max(map(sum, zip(map(_measure, cells), indents, strict=True)), default=0)
        pieces = (x for cell in cells for x in (cell.split(" ", 1) if " to " in cell else [cell]))
        needed = [max(map(_measure, pieces), default=0), widest]
        if column in table.text_columns:
            needed = [min(widest, _NARROWEST_TEXT)] * 2
        # Headings are bold.
        word = 1.08 * max(map(_measure, heading.split()), default=0)
        widths.append([*np.maximum(needed, word), max(widest, 1.08 * _measure(heading))])
    return np.transpose(widths)


def _fitted_widths(table: Table, room: float) -> Floats:
    tight, least, most = _widths(table)
    if most.sum() <= room:
        spare = min((room - most.sum()) / len(most), _WIDEST_GAP)
        return np.asarray(most + spare)
    if least.sum() > room:
        # Running text gets what the wrapped intervals leave.
        is_text = np.isin(np.arange(len(most)), table.text_columns)
        least, most = tight, np.where(is_text, most, tight)
    share = np.clip((room - least.sum()) / max(sum(most - least), 1), 0, 1)
    widths = least + share * (most - least)
    return np.asarray(widths * room / widths.sum())


def _add_table(document: Any, table: Table, room: float) -> None:
    widths, n_headers = _fitted_widths(table, room), 1 + bool(table.groups)
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)
    style = document.styles["Table Text"].style_id
    texts = [*[table.groups] * bool(table.groups), table.headings, *(x.cells for x in table.rows)]
    for place, own in enumerate(texts):
        row, body = grid.add_row(), table.rows[place - n_headers] if place >= n_headers else None
        cells, is_last = row.cells, place == len(texts) - 1
        properties = cells[0].paragraphs[0].paragraph_format.element.getparent().getparent()
        _element(properties.get_or_add_trPr(), "cantSplit")
        if body is None:
            _element(properties.trPr, "tblHeader")
        spans = [(text, column, 1) for column, text in enumerate(own)]
        if body is None and place < n_headers - 1:
            spans = list(table.spans())
        elif body is not None and body.is_heading:
            spans = [(own[0], 0, len(widths))]
        # A heading stays with its first row, and the last row with the note.
        held = body is None or body.is_heading or is_last or len(table.rows) <= _SHORT
        for text, column, size in spans:
            cell = cells[column] if size == 1 else cells[column].merge(cells[column + size - 1])
            paragraph, is_group = cell.paragraphs[0], body is None and place < n_headers - 1
            layout = paragraph.paragraph_format
            layout.element.style, layout.keep_with_next = style, held or None
            if body is not None and column not in table.text_columns:
                # An interval may move below its estimate, but stays whole.
                text = text.replace(" to ", "\xa0to\xa0")
            paragraph.add_run(writable(text)).bold = body is None or None
            if is_group:
                layout.alignment = WD_ALIGN_PARAGRAPH.CENTER
            elif column not in table.text_columns:
                layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            elif column == 0 and body is not None and body.indented:
                layout.left_indent = Pt(_INDENT)
            thin = place == n_headers - 1 or (is_group and bool(text))
            _dress(layout.element.getparent(), 8 * (place == 0), 8 if is_last else 4 * thin)
            if body is None:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _dress(cell: Any, top: int, bottom: int) -> None:
    """Give a cell its margins, and rules of these widths in eighths of a point."""
    properties = cell.get_or_add_tcPr()
    if top or bottom:
        borders = _element(properties, "tcBorders")
        for side, size in (("top", top), ("bottom", bottom)):
            if size:
                _element(borders, side, val="single", sz=size, color="000000")
    margins = _element(properties, "tcMar")
    for side in ("left", "right"):
        _element(margins, side, w=20 * _PADDING, type="dxa")
