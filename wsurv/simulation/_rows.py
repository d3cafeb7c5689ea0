"""The table of results that `run` writes, and that `run` and `summarize` read."""

import pandas as pd

from wsurv.exceptions import DataError

NUMBERS = ["estimate", "se", "lower", "upper", "pvalue"]
DTYPES = {
    "run": "int64",
    "estimator": "string",
    "target": "string",
    **dict.fromkeys(NUMBERS, "float64"),
    "warning": "string",
    "error": "string",
    "seed": "int64",
}


def checked_rows(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the argument `name` with the columns and types of `run`, which CSV files lose."""
    if not isinstance(rows, pd.DataFrame):
        raise DataError(f"{name} must be a DataFrame from run(), not a {type(rows).__name__}.")
    if absent := [column for column in DTYPES if column not in rows]:
        raise DataError(f"{name} lacks columns that run() returns: {', '.join(absent)}.")
    labels = [*rows["estimator"].unique(), *rows["target"].dropna().unique()]
    if not all(isinstance(label, str) for label in labels):
        raise DataError(
            f"The estimators and targets in {name} must be text. If they look like numbers or "
            "missing values, read the file with dtype={'estimator': str, 'target': str}, "
            "keep_default_na=False and na_values=''."
        )
    try:
        rows = rows[list(DTYPES)].astype(DTYPES)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} holds values that run() does not return: {error}") from None
    if rows.duplicated(["seed", "run", "estimator", "target"]).any():
        raise DataError(
            f"{name} holds the same run, estimator and target twice. Keep each study apart."
        )
    return rows.reset_index(drop=True)
