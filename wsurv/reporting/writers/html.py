"""A summary as an HTML fragment."""

import html
from collections.abc import Sequence

import pandas as pd

from wsurv.reporting.labels import plain
from wsurv.reporting.writers.cells import Column, Facts, Tables, columns

# Styles are inline because notebooks strip style sheets from untrusted output.
_TABLE = (
    '<table style="border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 1.2em;'
    'border-top:2px solid;border-bottom:2px solid">'
)
# The last two classes keep a notebook's MathJax away from labels such as "$x$".
_CLASSES = 'class="wsurv-summary tex2jax_ignore mathjax_ignore"'
_CELL = "padding:0.2em 0.7em;vertical-align:top"
_TEXT = f"{_CELL};text-align:left;overflow-wrap:break-word;max-width:28em"
_NUMBER = f"{_CELL};text-align:right;font-variant-numeric:tabular-nums"


def render(title: str, facts: Facts, tables: Tables, notes: Sequence[str]) -> str:
    """Write a summary as HTML with every label escaped."""
    parts = [
        f'<div {_CLASSES} style="max-width:56em">',
        f'<p style="text-align:center"><strong>{_escape(title)}</strong></p>',
    ]
    if facts:
        parts += [_TABLE, *(_fact(label, value) for label, value in facts), "</table>"]
    for caption, table in tables:
        parts += _table(columns(table), caption)
    if notes:
        items = [f"<li>{_escape(note)}</li>" for note in notes]
        parts += ['<ol style="font-size:0.9em">', *items, "</ol>"]
    return "\n".join([*parts, "</div>"])


def brief(title: str, caption: str, table: pd.DataFrame, note: str) -> str:
    """Write one small table under a title, with every label escaped. It may have no rows."""
    parts = [
        f'<div {_CLASSES} style="max-width:40em">',
        f"<p><strong>{_escape(title)}</strong></p>",
    ]
    parts += _table(columns(table), caption) if len(table) else [f"<p>{_escape(caption)}</p>"]
    return "\n".join([*parts, *[f"<p>{_escape(note)}</p>"] * bool(note), "</div>"])


def _escape(text: str) -> str:
    return html.escape(plain(text))


def _fact(label: str, value: str) -> str:
    return (
        f'<tr><th scope="row" style="{_TEXT}">{_escape(label)}</th>'
        f'<td style="{_TEXT}">{_escape(value)}</td></tr>'
    )


def _style(column: Column) -> str:
    return _NUMBER if column.numeric else _TEXT


def _cell(column: Column, text: str) -> str:
    if column.index:
        return f'<th scope="row" style="{_TEXT}">{_escape(text)}</th>'
    return f'<td style="{_style(column)}">{_escape(text)}</td>'


def _table(table: Sequence[Column], caption: str) -> list[str]:
    parts = [_TABLE]
    if caption:
        style = "caption-side:top;text-align:left;padding-bottom:0.3em"
        parts.append(f'<caption style="{style}">{_escape(caption)}</caption>')
    head = "".join(f'<th scope="col" style="{_style(c)}">{_escape(c.header)}</th>' for c in table)
    parts += [f'<thead><tr style="border-bottom:1px solid">{head}</tr></thead>', "<tbody>"]
    for cells in zip(*(column.cells for column in table), strict=True):
        parts.append(f"<tr>{''.join(map(_cell, table, cells))}</tr>")
    return [*parts, "</tbody>", "</table>"]
