"""A summary as a LaTeX fragment."""

import unicodedata
from collections.abc import Iterable, Sequence

from wsurv.reporting.labels import plain
from wsurv.reporting.writers.cells import Column, Facts, Tables, columns

_LINE = 80  # characters across a page, roughly
_LONGEST_UNWRAPPED = 24
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # After the \\ that ends a row, [ and * would be read as its options.
        **{character: "{" + character + "}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        # pdfLaTeX reads accented letters, but stops at these.
        "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
        "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
        "\N{MINUS SIGN}": "$-$",
        **{
            chr(code): "$o$" if name == "o" else f"$\\{name}$"
            for code, name in enumerate(_GREEK.split(), start=ord("\N{GREEK SMALL LETTER ALPHA}"))
        },
    }
)


def render(title: str, facts: Facts, tables: Tables, notes: Sequence[str]) -> str:
    """Write a summary as LaTeX with every label escaped."""
    blocks = [rf"\textbf{{{_escape(title)}}}"]
    if facts:
        labels, values = zip(*facts, strict=True)
        blocks.append(_tabular([Column("", labels), Column("", values)], header=False))
    for caption, table in tables:
        if caption:
            blocks.append(_escape(caption))
        if formatted := columns(table):
            blocks.append(_tabular(formatted, header=True))
    parts = [r"\begin{center}", "\n\n\\medskip\n".join(blocks), r"\end{center}"]
    if notes:
        items = [rf"\item {_escape(note)}" for note in notes]
        parts += [r"\begin{enumerate}\small", *items, r"\end{enumerate}"]
    return "\n".join(parts) + "\n"


def _escape(text: str) -> str:
    escaped = unicodedata.normalize("NFC", plain(text)).translate(_ESCAPES)
    return escaped.replace("--", "-{}-{}")


def _cell(column: Column, text: str) -> str:
    if column.numeric and text.startswith("-"):
        return "$-$" + _escape(text[1:])
    return _escape(text)


def _alignment(table: Sequence[Column]) -> str:
    """Share the width that short columns leave among the columns of long text."""
    lengths = [max(map(len, [column.header, *column.cells])) for column in table]
    kinds = ["r" if column.numeric else "l" for column in table]
    long = [i for i, kind in enumerate(kinds) if kind == "l" and lengths[i] > _LONGEST_UNWRAPPED]
    left = _LINE - 3 * len(table) - sum(n for i, n in enumerate(lengths) if i not in long)
    for i in long:
        share = max(0.2, min(left / len(long), lengths[i]) / _LINE)
        kinds[i] = rf"p{{{share:.2f}\linewidth}}"
    return "".join(kinds)


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(table: Sequence[Column], *, header: bool) -> str:
    lines = [rf"\begin{{tabular}}{{{_alignment(table)}}}", r"\toprule"]
    if header:
        lines += [_row(_escape(column.header) for column in table), r"\midrule"]
    for cells in zip(*(column.cells for column in table), strict=True):
        lines.append(_row(map(_cell, table, cells)))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
