"""How numbers, intervals and p-values are written, in tables, sentences and figures."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wsurv._typing import Floats

NOT_ESTIMABLE = "NE"


class Incomplete(str):
    """Printed numbers of which some are not estimable. A table that holds any explains "NE"."""


def fixed(value: float, decimals: int = 0) -> str:
    """Write a number in ASCII, as in -1,234.5."""
    return "NaN" if np.isnan(value) else f"{value:z,.{decimals}f}"


def typeset(numbers: str) -> str:
    """Typeset numbers for print: a true minus sign, the infinity sign, and "NE" for NaN."""
    signed = re.sub(r"-(?=\d|inf)", "\N{MINUS SIGN}", numbers)
    first, *rest = signed.replace("inf", "\N{INFINITY}").split("NaN")
    return Incomplete(NOT_ESTIMABLE.join([first, *rest])) if rest else first


def compose(text: str, *parts: str) -> str:
    """Mark a `text` as `Incomplete` if any of the printed numbers in it is."""
    return Incomplete(text) if any(isinstance(x, Incomplete) for x in parts) else text


def number(value: float, decimals: int = 0) -> str:
    """Write a number for print."""
    return typeset(fixed(value, decimals))


def fixed_or_scientific(value: float, decimals: int) -> str:
    """Write an estimate, with an exponent if it is too large or would be rounded away."""
    if 0 < abs(value) < 10.0**-decimals or 1e7 <= abs(value) < np.inf:
        return f"{value:.3e}"
    return fixed(value, decimals)


def decimals_for(values: Sequence[float] | Floats, digits: int, least: int = 0) -> int:
    """Return the decimals that give the smallest positive value this many significant digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    smallest = sizes[np.isfinite(sizes) & (sizes > 1e-12)].min(initial=10.0**digits)
    return int(np.clip(digits - 1 - np.floor(np.log10(smallest)), least, 8))


def column(values: Sequence[float], digits: int = 3) -> list[str]:
    """Write values for print, all with the same number of decimals."""
    decimals = decimals_for(values, digits)
    return [number(value, decimals) for value in values]


def interval_parts(table: pd.DataFrame, least: int = 1, times: float = 1) -> list[list[str]]:
    """Write each row's estimate and limits, with `least` decimals or as many as they need.

    The values are multiplied by `times`. A row of which nothing is known gives an empty list.
    """
    values = times * table[["estimate", "lower", "upper"]].to_numpy(float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        decimals = decimals_for((values[:, 2] - values[:, 1]) * 2, 2, least)

    def write(value: float, estimate: float) -> str:
        if abs(value) >= 1e7:
            return typeset(f"{value:.1e}")
        # Write a limit without decimals if it is at least 1,000 and ten times the estimate.
        return number(value, 0 if abs(value) >= max(1000, 10 * abs(estimate)) else decimals)

    return [[] if np.isnan(row).all() else [write(x, row[0]) for x in row] for row in values]


def interval(parts: Sequence[str], unit: str = "", name: str = "") -> str:
    """Join `interval_parts`, as in "1.2 (0.9 to 1.5)" or "12% (95% CI 9 to 15)"."""
    if not parts:
        return Incomplete(NOT_ESTIMABLE)
    return compose(f"{parts[0]}{unit} ({name and name + ' '}{parts[1]} to {parts[2]})", *parts)


def intervals(table: pd.DataFrame, least: int = 1, times: float = 1) -> list[str]:
    """Write each row as "estimate (lower to upper)"."""
    return list(map(interval, interval_parts(table, least, times)))


def pvalue(value: float) -> str:
    """Write a p-value with two decimals, or with more if it is below 0.01 or close to 0.05."""
    if value < 0.001:
        return "<0.001"
    if value > 0.99:
        return ">0.99"
    if 0.0495 <= value < 0.05:
        return number(min(value, 0.0499), 4)
    return number(value, 3 if value < 0.01 or 0.045 <= value < 0.055 else 2)


def p_equals(value: float) -> str:
    """Write "p = 0.03" or "p < 0.001", for a message."""
    text = pvalue(value)
    return f"p {text[0]} {text[1:]}" if value < 0.001 or value > 0.99 else f"p = {text}"


def pvalue_in_text(value: float) -> str:
    """Write "P = 0.03" for print, with spaces at which no line breaks."""
    return p_equals(value).replace("p", "P").replace(" ", "\xa0")
