"""A summary as a LaTeX fragment."""

import math
import unicodedata
from collections.abc import Sequence

from wsurv.reporting.labels import plain
from wsurv.reporting.writers.cells import Column, Facts, Tables, columns
from wsurv.reporting.writers.page import Page

# Widths are in ems of small type. A line of the article class holds this many, at 10 to 12 points.
_LINE = 35.5
_GAP = 1.0  # between columns
_MOST_LINES = 34  # in one tabular, which cannot run over a page
# Upper bounds on the characters of Computer Modern. Any other counts as one em.
_EMS = {
    character: width
    for width, characters in [
        (0.28, "il.,:;[]'!|"),
        (0.39, " Ifjrst()"),
        (0.5, "0123456789acegovxyz_/*$?"),
        (0.56, "bdhknpquJS"),
        (0.78, "wABCDEFGHKLNOPQRTUVXYZ<>=+-&"),
    ]
    for character in characters
}
_KEEP_WITH_NEXT = "\\par\\nopagebreak\\smallskip\n"
_SPACING = rf"\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"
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
    blocks = []
    if facts:
        labels, values = zip(*facts, strict=True)
        blocks += _tabulars([Column("", labels), Column("", values)], header=False)
    for caption, table in tables:
        pieces = [text for panel in _PAGE.panels(columns(table)) for text in _tabulars(panel)]
        for number, piece in enumerate(pieces):
            heading = f"{caption} (continued)" if number else caption
            blocks.append(_KEEP_WITH_NEXT.join([_escape(heading), piece]) if caption else piece)
    body = _KEEP_WITH_NEXT.join([rf"\textbf{{{_escape(title)}}}", rf"\small{_SPACING}"])
    parts = [r"\begin{center}", body, "\n\n\\medskip\n".join(blocks), r"\end{center}"]
    if notes:
        items = [rf"\item {_escape(note)}" for note in notes]
        parts += [r"\begin{enumerate}\small", *items, r"\end{enumerate}"]
    return "\n".join(parts) + "\n"


def _escape(text: str) -> str:
    escaped = unicodedata.normalize("NFC", plain(text)).translate(_ESCAPES)
    return escaped.replace("--", "-{}-{}")


def _ems(text: str) -> float:
    return sum(_EMS.get(character, 1.0) for character in text)


_PAGE = Page(_ems, _LINE, _GAP, narrowest_text=9.0)


def _widths(panel: Sequence[Column]) -> list[float]:
    """Narrow the widest columns that can wrap, until the table fits the line."""
    room = _LINE - _GAP * (len(panel) - 1)
    ranges = [_PAGE.width_range(column) for column in panel]
    cap = _LINE
    while sum(widths := [max(low, min(high, cap)) for low, high in ranges]) > room and cap > 0:
        cap -= 0.25
    return widths


def _breakable(text: str, width: float) -> str:
    """Escape a text, and let a word that is wider than its column break anywhere."""
    words = unicodedata.normalize("NFC", plain(text)).split(" ")
    return " ".join(
        _escape(word) if _ems(word) <= width else r"\allowbreak{}".join(map(_escape, word))
        for word in words
    )


def _cell(column: Column, text: str, width: float, *, header: bool = False) -> str:
    if _ems(text) > width:
        place, ragged = "b" if header else "t", "left" if column.numeric else "right"
        box = rf"\parbox[{place}]{{{width / _LINE:.3f}\linewidth}}"
        return rf"{box}{{\ragged{ragged}\strut {_breakable(text, width)}\strut}}"
    if column.numeric and text.startswith("-"):
        return "$-$" + _escape(text[1:])
    return _escape(text)


def _tabulars(panel: Sequence[Column], *, header: bool = True) -> list[str]:
    """Write a panel as tabulars of similar length, each short enough for a page."""
    widths = _widths(panel)

    def line(cells: Sequence[str], header: bool = False) -> str:
        parts = zip(panel, cells, widths, strict=True)
        return " & ".join(_cell(*part, header=header) for part in parts) + r" \\"

    def height(cells: Sequence[str]) -> int:
        shares = [_ems(text) / width for text, width in zip(cells, widths, strict=True)]
        return 1 if max(shares) <= 1 else math.ceil(1.15 * max(shares))  # ragged lines fall short

    alignment = "".join("r" if column.numeric else "l" for column in panel)
    top = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    if header:
        top += [line([column.header for column in panel], header=True), r"\midrule"]
    rows = list(zip(*(column.cells for column in panel), strict=True))
    total = sum(map(height, rows))
    length = total / math.ceil(total / _MOST_LINES) if rows else 0
    pieces: list[list[str]] = [[]]
    used, labels = 0, [""] * len(panel)
    for cells in rows:
        # An outer label is blank where it repeats, but a new tabular must state it again.
        labels = [
            text or (label if column.index else "")
            for column, text, label in zip(panel, cells, labels, strict=True)
        ]
        if used >= length * len(pieces):
            pieces.append([])
        pieces[-1].append(line(cells if pieces[-1] else labels))
        used += height(cells)
    return ["\n".join([*top, *piece, r"\bottomrule", r"\end{tabular}"]) for piece in pieces]
