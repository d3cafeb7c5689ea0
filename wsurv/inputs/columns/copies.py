"""Ways to share columns of numbers that are already copied, and so to copy them only once."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import as_strided

from wsurv._typing import Floats
from wsurv.core.blocks import CACHED, row_blocks


def equal_arrays(frame: pd.DataFrame, array_of: Callable[[Any], Any]) -> dict[Hashable, Any]:
    """Return the arrays that are, bit for bit, the columns of `frame` under the same names."""
    columns = frame.items() if frame.columns.is_unique else ()
    pairs = [(name, plain_numbers(own), array_of(name)) for name, own in columns]
    pairs = [(name, own, x) for name, own, x in pairs if _alike(own, x)]
    # All columns advance together, as the frame may be stored row by row.
    for rows in row_blocks(len(frame), 1, CACHED):
        pairs = [(name, own, x) for name, own, x in pairs if same_bits(own[rows], x[rows])]
    return {name: x for name, _, x in pairs}


def assemble(frame: pd.DataFrame, known: Mapping[Hashable, Any], *, copy: bool) -> pd.DataFrame:
    """Rebuild `frame` with the `known` arrays in place of the columns of those names.

    It goes by column, as a copy of a whole frame also merges its blocks, which takes two more.
    """
    columns = {
        j: known[name] if name in known else frame.iloc[:, j].copy(deep=copy)
        for j, name in enumerate(frame.columns)
    }
    assembled = pd.DataFrame(columns, frame.index, copy=False)
    assembled.columns = frame.columns
    return assembled


def copy_side_by_side(frame: pd.DataFrame, names: Sequence[Any]) -> dict[Hashable, Floats]:
    """Copy the columns of these `names` into one matrix, if they all hold plain floats."""
    floats = {name for name, dtype in frame.dtypes.items() if dtype == np.dtype(float)}
    if not (frame.columns.is_unique and all(isinstance(x, str) and x in floats for x in names)):
        return {}
    names = list(dict.fromkeys(names))
    matrix = np.empty((len(names), len(frame)))
    for name, copy in zip(names, matrix, strict=True):
        copy[:] = frame[name].to_numpy()
    return dict(zip(names, matrix, strict=True))


def plain_numbers(series: pd.Series) -> Any:
    """Return a column's array if it holds plain numbers or booleans, else None."""
    dtype = series.dtype
    plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8
    return series.to_numpy() if plain else None


def _alike(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return False
    return bool(first.dtype == second.dtype and first.shape == second.shape)


def same_bits(first: Any, second: Any) -> bool:
    if not _alike(first, second):
        return False
    bits = f"u{first.itemsize}"
    return np.array_equal(first.view(bits), second.view(bits))


def side_by_side(columns: Sequence[Floats]) -> Floats | None:
    """Return a view of `columns` as one matrix, if they follow each other in one array."""
    first = columns[0]
    for j, column in enumerate(columns):
        follows = column.ctypes.data == first.ctypes.data + j * first.nbytes
        shared = column.base is not None and column.base is first.base
        if not (follows and shared and column.flags.contiguous):
            return None
    shape, strides = (len(first), len(columns)), (first.itemsize, first.nbytes)
    return as_strided(first, shape, strides, writeable=False)
