"""Colours, dashes and markers that tell arms apart. Code 0 is the reference arm."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from wsurv.core.labels import level_names
from wsurv.exceptions import DataError

LIGHT, DARK, GREY = "#E08A00", "#004488", "#555555"
# These stay apart under each kind of colour blindness. The first two also differ enough in
# lightness for greyscale; with more arms, that takes dashes or markers.
ARM_COLORS = (
    *(LIGHT, DARK, "#EE3377", "#33BBEE", "#661100"),
    *("#000000", "#7755DD", "#009988", "#8C510A", "#882255"),
)
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1.5}
DASHED = (0, (4, 1.5))

_DASHES = (
    "-",
    DASHED,
    (0, (5, 1.2, 1, 1.2)),
    (0, (9, 2)),
    (0, (1, 1)),
    (0, (2, 2.5)),
    (0, (5, 1, 1, 1, 1, 1)),
    (0, (1, 1, 1, 3.5)),
    (0, (3, 1, 3, 4)),
    (0, (8, 1, 3, 1)),
)
_MARKERS = "os^Dv<>PX*"


def arm_color(code: int, colors: Sequence[str] = ()) -> str:
    """Return the colour that an arm has in every figure: the user's, if `colors` has it."""
    return colors[code] if code < len(colors) else ARM_COLORS[code % len(ARM_COLORS)]


def read_color(color: Any) -> str:
    """Return any matplotlib colour as hexadecimal text."""
    try:
        from matplotlib.colors import is_color_like, to_hex
    except ImportError:
        return str(color)  # without matplotlib nothing is drawn, so it needs no check
    if not is_color_like(color):
        message = f'colors has {color!r}, which is no colour. Write "navy" or "#004488".'
        raise DataError(message).coded("bad_option")
    return str(to_hex(color))


def dashes(code: int) -> Any:
    """Return one of ten line styles, the solid one first."""
    return _DASHES[code % len(_DASHES)]


def dashed_by_arm(code: int, colors: Sequence[str] = ()) -> dict[str, Any]:
    """Style an arm's line. The reference is dashed and the next arm solid."""
    # Colours repeat after ten arms, so shift the dashes to keep each combination distinct.
    pattern = 1 - code if code < 2 else code + code // len(ARM_COLORS)
    return {"color": arm_color(code, colors), "linestyle": dashes(pattern)}


def marked_by_arm(code: int, n_arms: int, colors: Sequence[str] = ()) -> dict[str, Any]:
    """Style an arm's line by colour and markers, for figures whose dashes show something else."""
    if n_arms <= 2:
        return {"color": arm_color(code, colors)}
    return {
        "color": arm_color(code, colors),
        "marker": _MARKERS[(code + code // len(ARM_COLORS)) % len(_MARKERS)],
        "markevery": (0.15 * (1 + code / n_arms), 0.15),
        "markersize": 5,
    }


def versus(treatment_name: str, levels: Sequence[Hashable], code: int) -> str:
    """Name the comparison of an arm with the reference, as in "qsmk = 1 vs 0"."""
    return f"{level_names(treatment_name, levels)[code]} vs {level_names('', levels)[0]}"
