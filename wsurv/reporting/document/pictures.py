"""Figures drawn for a document: off screen, and at the resolution of print."""

import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

from wsurv.core.notes import warn
from wsurv.reporting.document.blocks import Picture
from wsurv.reporting.figures.canvas import off_screen

_DPI = 300
# Catching warnings changes the filters of the whole process, so threads take turns.
_ONE_AT_A_TIME = threading.Lock()


def picture(draw: Callable[[], Any]) -> Picture:
    """Call a plot, which returns its axes. What matplotlib objects to becomes one warning."""
    file = io.BytesIO()
    with _ONE_AT_A_TIME, off_screen(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure = draw().figure
        figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    said = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    if any("Glyph" in message for message in said):
        warn(
            "The figures' font lacks some characters of the labels, which show as boxes. Set "
            'matplotlib.rcParams["font.family"] to a font that has them.'
        )
    for message in dict.fromkeys(x for x in said if "Glyph" not in x):
        warn(message)
    return Picture(file.getvalue(), *figure.get_size_inches())
