"""Labels from users' data as harmless one-line text."""

import unicodedata

import numpy as np

# These reorder the text around them, so a label could disguise its neighbours.
_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def plain(label: object) -> str:
    """Write a label on one line, with its control characters spelled out."""
    if isinstance(label, float | np.floating):
        return _number(float(label))
    text = str(label)
    return text if text.isprintable() else "".join(map(_visible, text))


def _number(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"


def _visible(character: str) -> str:
    if character in "\t\n\r\u2028\u2029":
        return " "
    if unicodedata.category(character) in ("Cc", "Cs") or character in _DIRECTION_CONTROLS:
        return character.encode("unicode_escape").decode("ascii")
    return character
