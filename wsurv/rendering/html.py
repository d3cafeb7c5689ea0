"""HTML: a summary as a fragment, and a document as one file that needs no script or network."""

import base64
import html
from collections.abc import Iterator, Sequence

import pandas as pd

from wsurv.core.labels import plain
from wsurv.rendering.blocks import Block, Bullets, Figure, Heading, Paragraph, Placeholder
from wsurv.rendering.table import Facts, Page, Row, Table, sans_serif_ems, unbroken_parts

# Tables have their styles inline, because notebooks strip style sheets from untrusted output.
_TABLE = (
    "border-collapse:collapse;table-layout:auto;min-width:min(100%,40em);margin:0 0 0.6em;"
    "border-top:2px solid;border-bottom:2px solid;font-variant-numeric:tabular-nums"
)
_CELL = "padding:0.2em 0.5em;vertical-align:top"
_TEXT = f"{_CELL};text-align:left;font-weight:normal;overflow-wrap:break-word;max-width:32em"
_NUMBER = f"{_CELL};text-align:right"
_HEADING = ";vertical-align:bottom;font-weight:bold"
_GROUP = "display:block;text-align:center;border-bottom:1px solid"
# The last two classes keep a notebook's MathJax away from labels such as "$x$".
_FRAGMENT = '<div class="wsurv-summary tex2jax_ignore mathjax_ignore" style="max-width:56em">'

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# The width of the text on a wide screen or on paper, in multiples of the tables' font size.
_PAGE = Page(sans_serif_ems, width=65, gap=1.0, narrowest_text=10, heading_scale=1.08)
# A figure wider than this many inches scrolls on a phone. Shrinking it would make its text too
# small.
_WIDE = 7.5
_STYLE = """
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 58rem; color: #111; background: #fff;
  font: 1rem/1.55 Georgia, "Times New Roman", serif; overflow-wrap: break-word; }
h1, h2, figure, .notice { font-family: "Helvetica Neue", Arial, sans-serif; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.6rem; break-after: avoid; }
li { margin-bottom: 0.4rem; }
mark { background: #ff6; print-color-adjust: exact; }
.notice { padding: 0.5rem 0.8rem; border-left: 4px solid #b45f06; background: #fdf3e3;
  font-size: 0.9rem; }
figure { margin: 2rem 0; font-size: 0.875rem; line-height: 1.35; }
figcaption { margin: 0.4rem 0; break-after: avoid; }
img { display: block; max-width: 100%; height: auto; margin: 0 auto; break-after: avoid; }
.note { margin: 0.4rem 0; font-size: 0.8rem; color: #333; }
/* A shadow at the right edge shows only while there is more to scroll to. */
.scroll { overflow-x: auto;
  background: linear-gradient(to left, #fff 60%, #fff0) right / 3rem 100% no-repeat local,
  linear-gradient(to left, #0005, #0000) right / 1rem 100% no-repeat scroll; }
tr { break-inside: avoid; }
tbody th { min-width: 7em; }
.heading { break-after: avoid; }
@media screen and (max-width: 40rem) { figure { font-size: 0.75rem; }
  img.wide { min-width: 36rem; } }
@media print { body { max-width: none; padding: 0; font-size: 10.5pt; } table { font-size: 8pt; }
  .scroll { overflow: visible; background: none; } .page { break-before: page; } }
"""


def summary(title: str, facts: Facts, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Write a summary as a fragment, with every label escaped."""
    parts = [_FRAGMENT, f'<p style="text-align:center">{_tag("strong", title)}</p>']
    for table in (Table.from_facts(facts), *tables) if facts else tables:
        parts += _table(table, table.caption, f"{_TABLE};width:100%;margin-bottom:1.2em")
    if notes:
        parts += ['<ol style="font-size:0.9em">', *(_tag("li", note) for note in notes), "</ol>"]
    return "\n".join([*parts, "</div>"])


def brief(title: str, caption: str, frame: pd.DataFrame, note: str) -> str:
    """Write one small table under a title, with every label escaped. It may have no rows."""
    parts = [_FRAGMENT, f"<p>{_tag('strong', title)}</p>"]
    parts += _table(Table.from_frame(frame), caption) if len(frame) else [_tag("p", caption)]
    if note:
        parts.append(_tag("p", note))
    return "\n".join([*parts, "</div>"])


def document(title: str, blocks: Sequence[Block]) -> str:
    """Write a whole file, with all that comes from `blocks` escaped."""
    head = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{_STYLE}</style></head>",
        f"<body><main>{_tag('h1', title)}",
    ]
    body = [line for block in blocks for line in _block(block)]
    return "\n".join([*head, *body, "</main></body></html>", ""])


def _escape(text: object) -> str:
    return html.escape(plain(text))


def _tag(name: str, text: object, attributes: str = "") -> str:
    return f"<{f'{name} {attributes}'.strip()}>{_escape(text)}</{name}>"


def _block(block: Block) -> Iterator[str]:
    if isinstance(block, Heading):
        yield _tag("h2", block.text, 'class="page"' if block.new_page else "")
    elif isinstance(block, Paragraph):
        pieces = (
            _tag("mark", x) if isinstance(x, Placeholder) else _escape(x) for x in block.pieces
        )
        yield ('<p class="notice">' if block.notice else "<p>") + "".join(pieces) + "</p>"
    elif isinstance(block, Bullets):
        yield from ["<ul>", *(_tag("li", item) for item in block.items), "</ul>"]
    else:
        yield from ["<figure>", *_captioned(block), "</figure>"]


def _captioned(block: Table | Figure) -> Iterator[str]:
    caption = f"<figcaption><b>{_escape(block.label)}.</b> {_escape(block.caption)}</figcaption>"
    if isinstance(block, Figure):
        yield from [_image(block), caption]
    else:
        yield caption
        for panel in _PAGE.panels(block):
            # On a narrow screen a table scrolls, by keyboard too.
            yield from ['<div class="scroll" tabindex="0">', *_table(panel), "</div>"]
    if block.note:
        yield _tag("p", block.note, 'class="note"')


def _image(figure: Figure) -> str:
    picture = figure.picture
    size = f'width="{96 * picture.width:.0f}" height="{96 * picture.height:.0f}"'
    if picture.width > _WIDE:
        size += ' class="wide"'
    data = base64.b64encode(picture.png).decode("ascii")
    image = f'<img alt="{_escape(figure.caption)}" {size} src="data:image/png;base64,{data}">'
    return f'<div class="scroll">{image}</div>'


def _table(table: Table, caption: str = "", style: str = _TABLE) -> Iterator[str]:
    name = f' aria-label="{_escape(table.label)}"' if table.label else ""
    yield f'<table{name} style="{style}">'
    if caption:
        yield _tag("caption", caption, 'style="caption-side:top;text-align:left"')
    if table.headings:
        yield from ['<thead style="border-bottom:1px solid">', *_headings(table), "</thead>"]
    yield from ["<tbody>", *(_row(table, row) for row in table.rows), "</tbody></table>"]


def _headings(table: Table) -> Iterator[str]:
    if table.groups:
        cells = []
        for name, _, size in table.spans():
            text = _tag("span", name, f'style="{_GROUP}"')
            shared = f'<th scope="colgroup" colspan="{size}" style="{_CELL}">{text}</th>'
            cells.append(shared if name else "<td></td>")
        yield f"<tr>{''.join(cells)}</tr>"
    cells = []
    for column, heading in enumerate(table.headings):
        style = _TEXT if column in table.text_columns else _NUMBER
        cells.append(_tag("th", heading, f'scope="col" style="{style}{_HEADING}"'))
    yield f"<tr>{''.join(cells)}</tr>"


def _row(table: Table, row: Row) -> str:
    if table.is_heading(row):
        cell = _tag("th", row.cells[0], f'colspan="{table.n_columns}" style="{_TEXT}"')
        return f'<tr class="heading">{cell}</tr>'
    cells = []
    for column, text in enumerate(row.cells):
        if column < table.key_columns:
            indent = ";padding-left:1.6em" if row.indented and column == 0 else ""
            cells.append(_tag("th", text, f'scope="row" style="{_TEXT}{indent}"'))
        elif column in table.text_columns:
            cells.append(_tag("td", text, f'style="{_TEXT}"'))
        else:
            parts = (_tag("span", x, 'style="white-space:nowrap"') for x in unbroken_parts(text))
            cells.append(f'<td style="{_NUMBER}">{" ".join(parts)}</td>')
    return f"<tr>{''.join(cells)}</tr>"
