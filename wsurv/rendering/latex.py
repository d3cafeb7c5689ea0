"""A summary as a LaTeX fragment."""

import math
import unicodedata
from collections.abc import Sequence

from wsurv.core.labels import plain
from wsurv.rendering.table import Facts, Page, Table

# Widths are in ems of small type. A line of the article class holds this many, at 10 to 12 points.
_LINE = 35.5
_GAP = 1.0  # between columns
_MOST_LINES = 34  # in one tabular, which cannot run over a page
# Upper bounds on the widths of characters in Computer Modern, in ems. Any other counts as one em.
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
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
# LaTeX has no command for a Greek letter that looks like a Latin one.
_GREEK_AS_LATIN = dict(
    zip(
        "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf",
        "ABEZHIKMNOPTXo",
        strict=True,
    )
)
_MATHS = {
    "\N{LESS-THAN OR EQUAL TO}\N{LESS-THAN OR SLANTED EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}\N{GREATER-THAN OR SLANTED EQUAL TO}": r"\geq",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{TILDE OPERATOR}": r"\sim",
    "\N{INFINITY}": r"\infty",
    "\N{INCREMENT}": r"\Delta",
    "\N{SQUARE ROOT}": r"\surd",
    "\N{PRIME}": "'",
    "\N{MINUS SIGN}": "-",
    "\N{FRACTION SLASH}\N{DIVISION SLASH}": "/",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
# What pdfLaTeX reads beyond ASCII, without any package.
_READABLE = "ßæÆøØœŒłŁ°±÷§€£¥©®…†‡•‰·¡¿→←↑↓—“”\xd7\u0131\u2013\u2018\u2019"
_ESCAPES = {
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
    "\N{HYPHEN}": "-",
    **{sign: f"${command}$" for signs, command in _MATHS.items() for sign in signs},
    **{
        letter: f"$\\{name.capitalize() if letter.isupper() else name}$"
        for code, name in enumerate(_GREEK.split(), start=ord("\N{GREEK SMALL LETTER ALPHA}"))
        for letter in (chr(code), chr(code).upper())
    },
    **_GREEK_AS_LATIN,
}


def summary(title: str, facts: Facts, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Write a summary as LaTeX with every label escaped."""
    blocks = []
    for table in (Table.from_facts(facts), *tables):
        caption = table.caption
        pieces = [text for panel in _PAGE.panels(table) for text in _tabulars(panel)]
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
    escaped = "".join(map(_character, unicodedata.normalize("NFC", plain(text))))
    return escaped.replace("--", "-{}-{}")


def _character(character: str) -> str:
    """Write any character so that pdfLaTeX does not stop at it."""
    if character in _ESCAPES or character.isascii() or character in _READABLE:
        return _ESCAPES.get(character, character)
    kind, *codes = unicodedata.decomposition(character).split() or [""]
    if kind.startswith("<"):  # a variant of other characters, such as a subscript or a ligature
        text = _escape("".join(chr(int(code, 16)) for code in codes))
        return rf"\text{kind[1:-1]}script{{{text}}}" if kind in ("<sub>", "<super>") else text
    if codes and (accent := _ACCENTS.get(chr(int(codes[0], 16)))):
        return rf"\{accent}{{{_character(chr(int(kind, 16)))}}}"
    # Only XeLaTeX and LuaLaTeX, which read all of Unicode, define \Umathchar.
    return rf"{{\ifdefined\Umathchar {character}\else[U+{ord(character):04X}]\fi}}"


def _ems(text: str) -> float:
    return sum(_EMS.get(character, 1.0) for character in text)


_PAGE = Page(_ems, _LINE, _GAP, narrowest_text=9.0)


def _breakable(text: str, width: float) -> str:
    """Escape a text, and let a word that is wider than its column break anywhere."""
    words = unicodedata.normalize("NFC", plain(text)).split(" ")
    return " ".join(
        _escape(word) if _ems(word) <= width else r"\allowbreak{}".join(map(_escape, word))
        for word in words
    )


def _cell(text: str, width: float, *, numeric: bool, heading: bool) -> str:
    if _ems(text) > width:
        place, ragged = "b" if heading else "t", "left" if numeric else "right"
        box = rf"\parbox[{place}]{{{width / _LINE:.3f}\linewidth}}"
        return rf"{box}{{\ragged{ragged}\strut {_breakable(text, width)}\strut}}"
    if numeric and text.startswith("-"):
        return "$-$" + _escape(text[1:])
    return _escape(text)


def _tabulars(table: Table) -> list[str]:
    """Write a panel as tabulars of similar length, each short enough for a page."""
    widths = _PAGE.widths(table)
    numeric = [column not in table.text_columns for column in range(len(widths))]

    def line(cells: Sequence[str], heading: bool = False) -> str:
        parts = zip(cells, widths, numeric, strict=False)
        return " & ".join(_cell(x, y, numeric=z, heading=heading) for x, y, z in parts) + r" \\"

    def height(cells: Sequence[str]) -> int:
        share = max(_ems(text) / width for text, width in zip(cells, widths, strict=False))
        return 1 if share <= 1 else math.ceil(1.15 * share)  # wrapped lines are not full

    alignment = "".join("r" if is_numeric else "l" for is_numeric in numeric)
    top = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    if table.headings:
        top += [line(table.headings, heading=True), r"\midrule"]
    total = sum(height(row.cells) for row in table.rows)
    length = total / math.ceil(total / _MOST_LINES) if total else 0
    pieces: list[list[str]] = [[]]
    used, keys = 0, [""] * table.key_columns
    for row in table.rows:
        # An outer label is blank where it repeats, but a new tabular must state it again.
        keys = [text or key for text, key in zip(row.cells, keys, strict=False)]
        if used >= length * len(pieces):
            pieces.append([])
        pieces[-1].append(line(row.cells if pieces[-1] else [*keys, *row.cells[len(keys) :]]))
        used += height(row.cells)
    return ["\n".join([*top, *piece, r"\bottomrule", r"\end{tabular}"]) for piece in pieces]
