"""A document as a Word file, with tables that can be edited. Sizes are in points."""

import datetime
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_COLOR_INDEX
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from wsurv.core.labels import plain
from wsurv.rendering.blocks import Block, Bullets, Figure, Heading, Paragraph, Placeholder
from wsurv.rendering.table import Page, Row, Table, sans_serif_ems, unbroken_parts

# A4, with a text block that also fits US letter paper.
_PAGE, _MARGIN, _TALLEST_PICTURE = (595, 842), 60, 600
# Each inch of a figure is printed as this many points, not 72. That shrinks its 10-point text to
# the size of the tables' text.
_PER_INCH = 61
_WIDTH, _WIDE = (side - 2 * _MARGIN for side in _PAGE)
_FONT, _CELL_SIZE, _PADDING, _INDENT = "Arial", 8.5, 4, 9
_GAP = 2 * _PADDING + 1
# Where Arial is not installed, a font that is up to a tenth wider stands in for it.
_EM = 1.1 * _CELL_SIZE
_PORTRAIT = Page(lambda text: _EM * sans_serif_ems(text), _WIDTH - _GAP, _GAP, 96, 1.08)
_LANDSCAPE = replace(_PORTRAIT, width=_WIDE - _GAP)
# The widths of rules, in eighths of a point.
_THICK, _THIN = 8, 4
# A small table is not stretched across the page: each column gains this much at most.
_WIDEST_GAP = 70
# A table with no more rows than this stays on one page.
_SHORT = 32
# Each style's size, whether it is bold, and the space before and after it.
_STYLES = {
    "Normal": (10, False, 0, 7),
    "Title": (17, True, 0, 10),
    "Heading 1": (13, True, 14, 5),
    "Caption": (9.5, False, 12, 4),
    "Table Text": (_CELL_SIZE, False, 1.5, 1.5),
    "Table Note": (8, False, 4, 12),
}


def document(title: str, blocks: Sequence[Block]) -> bytes:
    """Write the file's bytes."""
    file = _new_document(title)
    file.add_paragraph(plain(title), "Title")
    sideways = False
    for block in blocks:
        wide = isinstance(block, Table) and not _PORTRAIT.fits(block, wrap_intervals=False)
        if turned := wide != sideways:
            _set_page(file.add_section(), sideways := wide)
        if isinstance(block, Heading):
            heading = file.add_heading(plain(block.text), 1)
            heading.paragraph_format.page_break_before = block.new_page and not turned
        elif isinstance(block, Paragraph):
            _add_paragraph(file, block)
        elif isinstance(block, Bullets):
            for item in block.items:
                file.add_paragraph(plain(item), "List Bullet")
        else:
            _add_captioned(file, block, _LANDSCAPE if wide else _PORTRAIT)
    file.save(content := io.BytesIO())
    return content.getvalue()


def _element(parent: Any, tag: str, **attributes: object) -> Any:
    element = OxmlElement(f"w:{tag}", {qn(f"w:{x}"): str(y) for x, y in attributes.items()})
    parent.append(element)
    return element


def _new_document(title: str) -> Any:
    document, now = Document(), datetime.datetime.now(datetime.UTC)
    properties = document.core_properties
    properties.title, properties.author, properties.comments = plain(title)[:255], "", ""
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


def _add_paragraph(document: Any, block: Paragraph) -> None:
    paragraph = document.add_paragraph()
    for piece in block.pieces:
        run = paragraph.add_run(plain(piece))
        run.bold = block.notice or None
        if isinstance(piece, Placeholder):
            run.font.highlight_color = WD_COLOR_INDEX.YELLOW


def _add_captioned(document: Any, block: Table | Figure, page: Page) -> None:
    if isinstance(block, Figure):
        _add_picture(document, block)
        layout = _add_caption(document, block.label, block.caption)
        layout.space_before = layout.space_after = Pt(0)
    else:
        for place, panel in enumerate(page.panels(block)):
            _add_caption(document, block.label, "Continued" if place else block.caption)
            _add_table(document, panel, page)
    document.add_paragraph(plain(block.note), "Table Note").paragraph_format.keep_together = True


def _add_caption(document: Any, label: str, text: str) -> Any:
    """Add a caption, and return its paragraph format."""
    caption = document.add_paragraph(style="Caption")
    caption.add_run(f"{plain(label)}. ").bold = True
    caption.add_run(plain(text))
    caption.paragraph_format.keep_with_next = True
    return caption.paragraph_format


def _add_picture(document: Any, figure: Figure) -> None:
    picture, paragraph = figure.picture, document.add_paragraph()
    scale = min(_PER_INCH, _WIDTH / picture.width, _TALLEST_PICTURE / picture.height)
    paragraph.alignment, paragraph.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    paragraph.add_run().add_picture(io.BytesIO(picture.png), width=Pt(scale * picture.width))
    (description,) = paragraph.paragraph_format.element.xpath(".//wp:docPr")
    description.set("descr", plain(figure.caption))


def _add_table(document: Any, table: Table, page: Page) -> None:
    widths = page.widths(table, step=1)
    spare = min((page.room(table) - sum(widths)) / len(widths), _WIDEST_GAP)
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width + _GAP + spare)
    style = document.styles["Table Text"].style_id

    if table.groups:
        cells = _add_row(grid, repeated=True)
        for name, first, size in table.spans():
            cell = cells[first] if size == 1 else cells[first].merge(cells[first + size - 1])
            layout = _write_cell(cell, name, style, _THICK, _THIN if name else 0, heading=True)
            layout.alignment = WD_ALIGN_PARAGRAPH.CENTER
    for column, cell in enumerate(_add_row(grid, repeated=True)):
        top = 0 if table.groups else _THICK
        layout = _write_cell(cell, table.headings[column], style, top, _THIN, heading=True)
        if column not in table.text_columns:
            layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    for place, row in enumerate(table.rows, start=1):
        _write_row(_add_row(grid), table, row, style, is_last=place == len(table.rows))


def _add_row(grid: Any, *, repeated: bool = False) -> Any:
    """Add a row that no page break splits, and return its cells. A heading row is `repeated`."""
    cells = grid.add_row().cells
    properties = cells[0].paragraphs[0].paragraph_format.element.getparent().getparent()
    _element(properties.get_or_add_trPr(), "cantSplit")
    if repeated:
        _element(properties.trPr, "tblHeader")
    return cells


def _write_row(cells: Any, table: Table, row: Row, style: str, *, is_last: bool) -> None:
    if table.is_heading(row):
        cells = [cells[0].merge(cells[-1])]
    # A heading stays with its first row, and the last row with the note.
    held = table.is_heading(row) or is_last or len(table.rows) <= _SHORT
    for column, (cell, text) in enumerate(zip(cells, row.cells, strict=True)):
        if column not in table.text_columns:
            text = " ".join(part.replace(" ", "\xa0") for part in unbroken_parts(text))
        layout = _write_cell(cell, text, style, 0, _THICK if is_last else 0)
        layout.keep_with_next = held or None
        if column not in table.text_columns:
            layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        elif column == 0 and row.indented:
            layout.left_indent = Pt(_INDENT)


def _write_cell(
    cell: Any, text: str, style: str, top: int, bottom: int, *, heading: bool = False
) -> Any:
    """Fill a cell with rules of the widths `top` and `bottom`, and return its paragraph format."""
    paragraph = cell.paragraphs[0]
    paragraph.add_run(plain(text)).bold = heading or None
    layout = paragraph.paragraph_format
    layout.element.style = style
    properties = layout.element.getparent().get_or_add_tcPr()
    if top or bottom:
        borders = _element(properties, "tcBorders")
        for side, size in (("top", top), ("bottom", bottom)):
            if size:
                _element(borders, side, val="single", sz=size, color="000000")
    margins = _element(properties, "tcMar")
    for side in ("left", "right"):
        _element(margins, side, w=20 * _PADDING, type="dxa")
    if heading:
        layout.keep_with_next, cell.vertical_alignment = True, WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    return layout
