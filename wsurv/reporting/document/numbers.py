"""Numbers as journals print them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

NOT_ESTIMABLE = "NE"
_MINUS = "\N{MINUS SIGN}"


def number(value: float, decimals: int = 0) -> str:
    if np.isnan(value):
        return NOT_ESTIMABLE
    return f"{value:z,.{decimals}f}".replace("-", _MINUS).replace("inf", "\N{INFINITY}")


def with_minus_signs(cell: str) -> str:
    """Typeset a cell that holds nothing but numbers."""
    return re.sub(r"-(?=\d)", _MINUS, cell).replace("NaN", NOT_ESTIMABLE)


def decimals_for(values: Sequence[float], digits: int, least: int = 0) -> int:
    """Return the decimals that give the smallest positive value this many significant digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    smallest = sizes[np.isfinite(sizes) & (sizes > 1e-12)].min(initial=10.0**digits)
    return int(np.clip(digits - 1 - np.floor(np.log10(smallest)), least, 8))


def column(values: Sequence[float], digits: int = 3) -> list[str]:
    """Write values with the same number of decimals."""
    decimals = decimals_for(values, digits)
    return [number(value, decimals) for value in values]


def intervals(table: pd.DataFrame, least: int = 1, times: float = 1, of: str = "") -> list[str]:
    """Write each row as "estimate (lower to upper)", with `least` decimals or as many as it needs.

    The values are multiplied by `times`. `of` names the interval within the brackets.
    """
    values = times * table[["estimate", "lower", "upper"]].to_numpy(float)
    with np.errstate(invalid="ignore"):
        decimals = decimals_for(list((values[:, 2] - values[:, 1]) * 2), 2, least)
    return [
        NOT_ESTIMABLE
        if np.isnan(row).all()
        else "{} ({lead}{} to {})".format(*(number(x, decimals) for x in row), lead=of and f"{of} ")
        for row in values
    ]


def pvalue(value: float) -> str:
    """Give two decimals, or three where two would hide how small it is or its side of 0.05."""
    if value < 0.001:
        return "<0.001"
    if value > 0.99:
        return ">0.99"
    if 0.0495 <= value < 0.05:
        return number(min(value, 0.0499), 4)
    return number(value, 3 if value < 0.01 or 0.045 <= value < 0.055 else 2)


def pvalue_in_text(value: float) -> str:
    text = pvalue(value)
    return f"P\xa0{text[0]}\xa0{text[1:]}" if text[0] in "<>" else f"P\xa0=\xa0{text}"
