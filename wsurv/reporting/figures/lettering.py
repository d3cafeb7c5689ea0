"""Measuring and wrapping the text of a figure. Lengths are in points."""

import textwrap
from typing import Any

from wsurv.reporting.labels import plain

# Text properties under which "$x$" and "a_b" are drawn as typed.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def small_size() -> float:
    """Return the font size of legends and tables under the current style."""
    from matplotlib.font_manager import FontProperties

    return 0.9 * FontProperties().get_size_in_points()


def width(text: str, size: float) -> float:
    """Measure the widest line of a text."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    measure = text_to_path.get_text_width_height_descent
    # Hinting at screen resolution widens text a little.
    return 1.05 * max(measure(line, font, ismath=False)[0] for line in text.split("\n"))


def fit_text(label: object, room: float, size: float, lines: int = 1) -> str:
    """Wrap a label, and cut out its middle if it still is too long.

    The end is kept because it is often all that tells two levels of a factor apart.
    """
    text = plain(label)
    needed = width(text, size)
    if needed <= room:
        return text
    characters = max(int(len(text) * room / needed), 4)
    while True:
        fitted = "\n".join(_wrap(text, characters, lines))
        if characters == 4 or width(fitted, size) <= room:
            return fitted
        characters = max(int(0.93 * characters), 4)


def _wrap(text: str, characters: int, lines: int) -> list[str]:
    kept = characters * lines - 1
    wrapped = textwrap.wrap(text, characters)
    while len(wrapped) > lines:
        head, tail = text[: (kept + 1) // 2].rstrip(), text[-(kept // 2) :].lstrip()
        if kept < len(text):
            wrapped = textwrap.wrap(head + "\N{HORIZONTAL ELLIPSIS}" + tail, characters)
        kept -= 1
    return wrapped


def arm_label(treatment_name: str, level: object) -> str:
    """Name an arm, as in ``qsmk = 1``, or by its level alone if `treatment_name` is empty."""
    return f"{plain(treatment_name)} = {plain(level)}" if treatment_name else plain(level)
