"""A document as one HTML file that needs no other file, no script and no network."""

import base64
import html
from collections.abc import Iterator, Sequence

from wsurv.reporting.document.blocks import (
    Block,
    Bullets,
    Figure,
    Heading,
    Paragraph,
    Row,
    Table,
    writable,
)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A figure of more inches than this scrolls on a phone, where its text would be too small.
_WIDE = 7.5
_STYLE = """
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 58rem; color: #111; background: #fff;
  font: 1rem/1.55 Georgia, "Times New Roman", serif; overflow-wrap: break-word; }
h1, h2, figure, .notice { font-family: "Helvetica Neue", Arial, sans-serif; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.6rem; break-after: avoid; }
li { margin-bottom: 0.4rem; }
.notice { padding: 0.5rem 0.8rem; border-left: 4px solid #b45f06; background: #fdf3e3;
  font-size: 0.9rem; }
figure { margin: 2rem 0; font-size: 0.875rem; line-height: 1.35; }
figcaption { margin: 0.4rem 0; break-after: avoid; }
img { display: block; max-width: 100%; height: auto; margin: 0 auto; break-after: avoid; }
.note { margin: 0.4rem 0; font-size: 0.8rem; color: #333; }
.scroll { overflow-x: auto; }
/* A shadow at the right edge shows only while there is more to scroll to. */
.scroll { background: linear-gradient(to left, #fff 60%, #fff0) right / 3rem 100% no-repeat local,
  linear-gradient(to left, #0005, #0000) right / 1rem 100% no-repeat scroll; }
td span { white-space: nowrap; }
table { min-width: min(100%, 36rem); border-collapse: collapse;
  border-top: 2px solid; border-bottom: 2px solid; }
th, td { padding: 0.2rem 0.55rem; text-align: right; vertical-align: top; white-space: nowrap;
  font-variant-numeric: tabular-nums; }
thead { border-bottom: 1px solid; }
thead th { vertical-align: bottom; white-space: normal; }
tbody th { font-weight: normal; }
tr { break-inside: avoid; }
.text { text-align: left; white-space: normal; min-width: 7.5rem; }
.group { padding-bottom: 0; text-align: center; }
.group span { display: block; padding-bottom: 0.15rem; border-bottom: 1px solid; }
td { padding-left: 1.1rem; }
.indented { padding-left: 1.5rem; }
.heading { break-after: avoid; }
@media screen and (max-width: 40rem) { figure { font-size: 0.75rem; } .text { min-width: 5rem; }
  th, td { padding: 0.2rem 0.3rem; white-space: normal; } .indented { padding-left: 0.9rem; }
  img.wide { min-width: 36rem; } }
@media print { body { max-width: none; padding: 0; font-size: 10.5pt; }
  .scroll { overflow: visible; } .page { break-before: page; } }
"""


def render(title: str, blocks: Sequence[Block]) -> str:
    """Write the file's text, with all that comes from `blocks` escaped."""
    head = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_escape(title)}</title><style>{_STYLE}</style></head>",
        f"<body><main><h1>{_escape(title)}</h1>",
    ]
    body = [line for block in blocks for line in _block(block)]
    return "\n".join([*head, *body, "</main></body></html>", ""])


def _escape(text: str) -> str:
    return html.escape(writable(text))


def _block(block: Block) -> Iterator[str]:
    if isinstance(block, Heading):
        yield _tag("h2", block.text, "page" * block.new_page)
    elif isinstance(block, Paragraph):
        yield _tag("p", block.text, "notice" * block.notice)
    elif isinstance(block, Bullets):
        yield from ["<ul>", *(_tag("li", item) for item in block.items), "</ul>"]
    else:
        caption = f"<b>{_escape(block.label)}.</b> {_escape(block.caption)}"
        caption = f"<figcaption>{caption}</figcaption>"
        parts = [caption, *_table(block)] if isinstance(block, Table) else [_image(block), caption]
        yield from ["<figure>", *parts, _tag("p", block.note, "note") * bool(block.note)]
        yield "</figure>"


def _tag(name: str, text: str, classes: str = "", attributes: str = "") -> str:
    attributes += f' class="{classes}"' * bool(classes)
    return f"<{name}{attributes}>{_escape(text)}</{name}>"


def _image(figure: Figure) -> str:
    picture = figure.picture
    size = f'width="{96 * picture.width:.0f}" height="{96 * picture.height:.0f}"'
    data = base64.b64encode(picture.png).decode("ascii")
    size += ' class="wide"' * bool(picture.width > _WIDE)
    image = f'<img alt="{_escape(figure.caption)}" {size} src="data:image/png;base64,{data}">'
    return f'<div class="scroll">{image}</div>'


def _table(table: Table) -> Iterator[str]:
    # A table that is wider than the screen scrolls, by keyboard too.
    yield f'<div class="scroll" tabindex="0"><table aria-label="{_escape(table.label)}"><thead>'
    if table.groups:
        cells = (
            f'<th class="group" scope="colgroup" colspan="{size}">{_tag("span", name)}</th>'
            if name
            else "<td></td>"
            for name, _, size in table.spans()
        )
        yield f"<tr>{''.join(cells)}</tr>"
    cells = (
        _tag("th", heading, "text" * (column in table.text_columns), ' scope="col"')
        for column, heading in enumerate(table.headings)
    )
    yield f"<tr>{''.join(cells)}</tr></thead><tbody>"
    yield from (_row(table, row) for row in table.rows)
    yield "</tbody></table></div>"


def _row(table: Table, row: Row) -> str:
    if row.is_heading:
        cell = _tag("th", row.cells[0], "text", f' colspan="{len(table.headings)}"')
        return f'<tr class="heading">{cell}</tr>'
    cells = [_tag("th", row.cells[0], "text" + " indented" * row.indented, ' scope="row"')]
    cells += [
        _tag("td", text, "text") if column in table.text_columns else _number(text)
        for column, text in enumerate(row.cells[1:], 1)
    ]
    return f"<tr>{''.join(cells)}</tr>"


def _number(text: str) -> str:
    """On a narrow screen, what is in brackets may move below the estimate."""
    estimate, space, rest = text.partition(" ")
    return f"<td>{_tag('span', estimate)}{space}{_tag('span', rest) * bool(rest)}</td>"
