"""Example data."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_nhefs"]


def __dir__() -> list[str]:
    """Offer only the public names to tab completion."""
    return __all__


def load_nhefs() -> pd.DataFrame:
    """Load 1,629 smokers of the NHANES I Epidemiologic Follow-up Study.

    Returns
    -------
    DataFrame
        ================== ===========================================================
        ``months``         months from January 1983 to death, or to the end at 120
        ``death``          1 if the subject died by the end of 1992
        ``qsmk``           1 if the subject quit smoking between 1971 and 1982
        ``sex``            0 male, 1 female
        ``race``           0 white, 1 black or other
        ``age``            years, in 1971
        ``education``      1 (8th grade or less) to 5 (college or more)
        ``smokeintensity`` cigarettes a day, in 1971
        ``smokeyrs``       years of smoking
        ``exercise``       recreational exercise: 0 much, 1 moderate, 2 little or none
        ``active``         daily activity: 0 very active, 1 moderately, 2 inactive
        ``wt71``           weight in kilograms, in 1971
        ================== ===========================================================

    Notes
    -----
    The US National Center for Health Statistics collected the data. This is the teaching
    extract of Hernán and Robins, *Causal Inference: What If* (2020), by way of the Python
    package ``causaldata``.

    Examples
    --------
    >>> import wsurv
    >>> wsurv.datasets.load_nhefs().shape
    (1629, 12)
    """
    with resources.files(__name__).joinpath("nhefs.csv").open() as file:
        return pd.read_csv(file)
