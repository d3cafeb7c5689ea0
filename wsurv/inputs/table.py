"""The caller's data as named columns on one index, and the lining up of values with it."""

import pickle
import unicodedata
from collections.abc import Hashable, Mapping, Set, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Ints
from wsurv.core.options import suggestion
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, examples, read_column

_NOT_ARRAYS = (str, bytes, Mapping, Set)


@dataclass(frozen=True, eq=False)
class DataTable:
    """Rows with an index, and any columns that came with them."""

    index: pd.Index
    # False where the rows came without labels, so that `index` only counts them.
    labelled: bool
    # The columns. Rows are matched with `index` by position, and the frame's own index is ignored.
    frame: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        # Columns of objects that cannot be pickled are left out, so that results can still be
        # saved.
        frame = self.frame
        if frame is not None:
            kept = [
                dtype.kind != "O" or _pickles(frame.iloc[:, j])
                for j, dtype in enumerate(frame.dtypes)
            ]
            frame = frame if all(kept) else frame.loc[:, kept]
        return DataTable, (self.index, self.labelled, frame)

    @cached_property
    def places(self) -> dict[Hashable, list[int]]:
        """The positions of the columns of each name."""
        places: dict[Hashable, list[int]] = {}
        for j, name in enumerate(() if self.frame is None else self.frame.columns):
            places.setdefault(name, []).append(j)
        return places

    @cached_property
    def identifiers(self) -> dict[str, str]:
        """The names of the columns, by the form that Python gives them in an expression."""
        names = [name for name in self.places if isinstance(name, str)]
        return {unicodedata.normalize("NFKC", x): x for x in names} | {x: x for x in names}

    def column(self, name: Any) -> Column:
        if self.frame is None or not isinstance(name, Hashable) or name not in self.places:
            raise self.unknown(name)
        if len(self.places[name]) > 1:
            raise DataError(
                f"The data have {len(self.places[name])} columns named {name!r}. Rename or "
                "drop all but one."
            ).coded("repeated_column")
        # Lookup by name is quicker, but safe only for strings: pandas reads a tuple as several
        # keys.
        by_name = isinstance(name, str)
        values = self.frame[name] if by_name else self.frame.iloc[:, self.places[name][0]]
        return read_column(values, str(name))

    def unknown(self, name: Any) -> DataError:
        if len(self.places) == 1 and {";", "\t"} & set(only := str(*self.places)):
            sep = ";" if ";" in only else "\t"
            message = f"The data are one column, {only!r}. Read the file with sep={sep!r}."
            return DataError(message).coded("bad_data")
        hint = suggestion(name, self.places) or f" The columns are: {examples(self.places, 8)}."
        message = f"The data have no column {name!r}.{hint if self.places else ''}"
        return DataError(message).coded("unknown_column")

    def beside(self, values: Any, name: str) -> Column:
        """Read `values` that were passed beside the data, in the order of its rows."""
        column = read_column(values, name)
        order = self.order_of(values, len(column.values), name)
        return column if order is None else column.take(order)

    def order_of(self, values: Any, length: int, name: str) -> Ints | None:
        """Return where each row stands in `values`, or None if it stands in the same place."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            if length != len(self):
                message = f"{name} has {length:,} rows, but the data have {len(self):,}."
                raise DataError(message).coded("bad_shape")
            return None
        if values.index.equals(self.index):
            return None
        if not self.labelled:
            cause = "the data have no index"
        elif not (self.index.is_unique and values.index.is_unique):
            cause = "their indexes differ and hold repeated labels"
        elif ((order := positions_in(values.index, self.index)) < 0).any():
            cause = f"its index lacks the labels {examples(self.index[order < 0])}"
        else:
            return order
        raise DataError(
            f"{name} cannot be aligned with the data: {cause}. Give both the same index, or "
            "pass its values with .to_numpy() if the rows are already in the same order."
        ).coded("index_mismatch")


def _pickles(series: pd.Series) -> bool:
    try:
        pickle.dumps(series.array)
    except Exception:
        return False
    return True


def in_order(positions: Ints) -> bool:
    return bool((positions[1:] > positions[:-1]).all())


def positions_in(index: pd.Index, labels: pd.Index) -> Ints:
    """Return the position of each of `labels` in a unique `index`, or -1."""
    if index.nlevels != labels.nlevels:
        return np.full(len(labels), -1)
    if index.nlevels > 1 and None not in index.names and set(index.names) == set(labels.names):
        labels = labels.reorder_levels(index.names)
    if index.dtype != labels.dtype:
        # As objects, so that pandas does not parse text into dates or place points in intervals.
        index, labels = index.astype(object), labels.astype(object)
    return index.get_indexer(labels)


def read_table(data: Any, fitted: DataTable | None = None) -> DataTable:
    """Return a copy of a pandas or Polars frame, an Arrow table or a mapping of columns.

    `fitted` is the table of a reused propensity score. If the data equal it, no new copy is made.
    """
    labelled = isinstance(data, pd.DataFrame)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif not labelled:
        data = foreign_frame(data)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "data must be a pandas or Polars DataFrame, or a dict of columns, "
            f"not a {type(data).__name__}."
        ).coded("bad_data")
    frame = pd.DataFrame(data).copy(deep=False)
    frame.attrs = {}
    frame.index = pd.RangeIndex(len(frame))
    kept = None if fitted is None else fitted.frame
    # `equals` ignores the order of categories, which decides the reference level. So data with
    # categories are always copied.
    ordered = any(isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes)
    if kept is None or ordered or not frame.equals(kept):
        kept = frame.copy()
    return DataTable(data.index.copy(deep=True), labelled, kept)


def foreign_frame(data: Any) -> Any:
    """Return a Polars frame or an Arrow table as a pandas frame, and anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        return data
    try:
        frame = data.to_pandas()
    except ImportError:
        # Without pyarrow, Polars has no to_pandas().
        return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    for name, dtype in zip(frame.columns, getattr(data, "dtypes", ()), strict=False):
        # Polars lists categories in order of appearance. Sort them, so that the order of the rows
        # does not choose the reference level.
        if str(dtype).startswith("Categorical"):
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _from_mapping(data: Mapping[Any, Any]) -> DataTable:
    table = common_rows({f"Column {name!r}": values for name, values in data.items()})
    columns = {}
    for name, values in data.items():
        order = table.order_of(values, len(values), f"Column {name!r}")
        try:
            series = pd.Series(values, dtype=object if isinstance(values, list) else None)
        except (ValueError, TypeError) as error:
            message = f"Column {name!r} must hold one value for each row."
            raise DataError(message).coded("bad_shape") from error
        columns[name] = (series if order is None else series.iloc[order]).reset_index(drop=True)
    return DataTable(table.index, table.labelled, pd.DataFrame(columns, copy=True))


def common_rows(inputs: Mapping[str, Any]) -> DataTable:
    """Return the rows that separate arrays share: the index of the first that has one."""
    lengths = {name: count_rows(values, name) for name, values in inputs.items()}
    if len(set(lengths.values())) > 1:
        first = next(iter(lengths))
        other = next(name for name in lengths if lengths[name] != lengths[first])
        raise DataError(
            f"{other} has {lengths[other]:,} rows, but {first} has {lengths[first]:,}. "
            "All must have one for each subject."
        ).coded("bad_shape")
    indexes = {
        name: values.index
        for name, values in inputs.items()
        if isinstance(values, pd.Series | pd.DataFrame)
    }
    if not indexes:
        return DataTable(pd.RangeIndex(max(lengths.values(), default=0)), labelled=False)
    first, index = next(iter(indexes.items()))
    if len(indexes) < len(inputs):
        for other in indexes:
            if not indexes[other].equals(index):
                bare = next(name for name in inputs if name not in indexes)
                raise DataError(
                    f"{first} and {other} have different indexes, and {bare} has none, so the "
                    "rows cannot be aligned. Give all of them the same index."
                ).coded("index_mismatch")
    return DataTable(index.copy(deep=True), labelled=True)


def count_rows(values: Any, name: str) -> int:
    """Return the length of an array, a list or a sparse matrix."""
    if shape := getattr(values, "shape", None):
        return int(shape[0])
    if shape is None and isinstance(values, Sized) and not isinstance(values, _NOT_ARRAYS):
        return len(values)
    shown = repr(values) if np.isscalar(values) or values is None else f"a {type(values).__name__}"
    message = f"{name} must be an array with one value for each row, not {shown}."
    raise DataError(message).coded("bad_shape")


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a table, by position."""

    table: DataTable
    positions: Ints

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def whole(self) -> bool:
        """Whether these are all rows, in the table's order."""
        return len(self) == len(self.table) and in_order(self.positions)

    @cached_property
    def index(self) -> pd.Index:
        return self.table.index if self.whole else self.table.index[self.positions]

    def of(self, column: Column) -> Column:
        return column if self.whole else column.take(self.positions)
