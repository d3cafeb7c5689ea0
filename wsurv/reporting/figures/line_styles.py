"""Colours, dashes and markers that tell arms apart. Code 0 is the reference arm."""

from typing import Any

from wsurv.reporting.figures.canvas import ARM_COLORS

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


def arm_color(code: int) -> str:
    """Return the colour that an arm has in every figure."""
    return ARM_COLORS[code % len(ARM_COLORS)]


def dashes(code: int) -> Any:
    """Return one of ten line styles, the solid one first."""
    return _DASHES[code % len(_DASHES)]


def dashed_by_arm(code: int) -> dict[str, Any]:
    """Style an arm's line. The reference is dashed and the next arm solid."""
    pattern = 1 - code if code < 2 else code + code // len(ARM_COLORS)  # new pairs as colours recur
    return {"color": arm_color(code), "linestyle": dashes(pattern)}


def marked_by_arm(code: int, n_arms: int) -> dict[str, Any]:
    """Style an arm's line where dashes stand for something else."""
    if n_arms <= 2:
        return {"color": arm_color(code)}
    return {
        "color": arm_color(code),
        "marker": _MARKERS[(code + code // len(ARM_COLORS)) % len(_MARKERS)],
        "markevery": (0.15 * (1 + code / n_arms), 0.15),
        "markersize": 5,
    }
