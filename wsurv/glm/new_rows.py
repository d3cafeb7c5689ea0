"""The terms of the rows that a user asks a prediction for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.notes import warn
from wsurv.exceptions import DataError, listing
from wsurv.glm.basis import INTERCEPT


def terms_of(data: Any, names: Sequence[str], recipe: Any) -> Any:
    """Return a column for each of `names`: a frame if `data` has labels, else an array.

    Labelled data are read by name: as the terms themselves, or as the raw columns of `recipe`.
    """
    frame = _as_frame(data, names, recipe)
    if frame is None:
        return _by_position(data, names, recipe)
    given = list(frame.columns)
    if sorted(given) == sorted(names):
        return _numbers(frame[list(names)])
    terms = [name for name in names if name != INTERCEPT]
    if recipe is not None and set(recipe.columns) <= set(given):
        built = pd.DataFrame(recipe.build(frame, terms), frame.index, terms)
    elif set(terms) <= set(given):
        built = _numbers(frame[terms])
    elif _in_order(frame, names):
        if not all(label.isdigit() for label in given):
            warn(
                f"The columns {listing(tuple(x for x in given[1:] if x not in names))} are no "
                f"terms of the fit, so all are taken in order, as {listing(tuple(names))}."
            )
        return _numbers(frame)
    else:
        missing = tuple(x for x in (terms if recipe is None else recipe.columns) if x not in given)
        raise DataError(
            f"The data to predict for lack {listing(missing)}. {_advice(names, recipe)}"
        )
    return built.reindex(columns=list(names), fill_value=1.0)


def _as_frame(data: Any, names: Sequence[str], recipe: Any) -> pd.DataFrame | None:
    if isinstance(data, pd.Series):
        columns = [x for x in names if x != INTERCEPT] if recipe is None else recipe.columns
        is_column = columns == [str(data.name)]
        data = data.to_frame() if is_column else data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping):
        data = pd.DataFrame(dict(data) if any(map(np.ndim, data.values())) else [dict(data)])
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        data = data.to_pandas()
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    return data.rename(columns=str) if isinstance(data, pd.DataFrame) else None


def _in_order(frame: pd.DataFrame, names: Sequence[str]) -> bool:
    """Whether `frame` can be the terms under other labels, as from ``add_constant``."""
    if frame.shape[1] != len(names):
        return False
    moved = any(x != name and x in names for x, name in zip(frame.columns, names, strict=True))
    return not moved and (names[0] != INTERCEPT or bool((frame.iloc[:, 0] == 1).all()))


def _numbers(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.columns.has_duplicates:
        repeated = tuple(frame.columns[frame.columns.duplicated()])
        raise DataError(f"The data to predict for have several columns named {listing(repeated)}.")
    try:
        return pd.DataFrame(frame.to_numpy(float, na_value=np.nan), frame.index, frame.columns)
    except (TypeError, ValueError) as error:
        raise DataError(f"The terms to predict for must be numbers: {error}.") from None


def _by_position(data: Any, names: Sequence[str], recipe: Any) -> Any:
    try:
        matrix = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"The data to predict for are no matrix. {_advice(names, recipe)}"
        ) from None
    matrix = matrix.reshape(-1, 1) if len(names) == 1 and matrix.ndim < 2 else np.atleast_2d(matrix)
    if matrix.shape[1:] != (len(names),):
        raise DataError(
            f"The matrix to predict for has shape {matrix.shape}, but needs the {len(names):,} "
            f"columns {listing(tuple(names))}. {_advice(names, recipe)}"
        )
    return matrix


def _advice(names: Sequence[str], recipe: Any) -> str:
    if recipe is not None:
        return f"Pass a DataFrame with the columns {listing(tuple(recipe.columns))}."
    terms = tuple(name for name in names if name != INTERCEPT)
    return f"This fit holds no formula, so pass a DataFrame with its terms: {listing(terms)}."
