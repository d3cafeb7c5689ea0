"""The caller's data as named columns on one index, and the lining up of values with it."""

import pickle
import unicodedata
from collections.abc import Hashable, Mapping, Sequence, Set, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.options import suggestion
from wsurv.exceptions import DataError
from wsurv.inputs.columns.copies import (
    assemble,
    copy_side_by_side,
    equal_arrays,
    plain_numbers,
    same_bits,
    side_by_side,
)
from wsurv.inputs.columns.dtypes import Column, examples, read_column

_NOT_ARRAYS = (str, bytes, Mapping, Set)
# From so many rows on, a table shares the columns that a reused fit has copied, which is quicker
# than a second copy.
SHARING_ROWS = 20_000
# From so many on, room counts for more than time. A table then shares with its design too.
LEAN_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Table:
    """Rows with an index, and any columns that came with them."""

    index: pd.Index
    # False where the rows came without labels, so that `index` only counts them.
    labelled: bool
    # The columns, by position: the frame's own index means nothing.
    frame: pd.DataFrame | None = None
    # The columns that are the very arrays of the table of a reused propensity fit.
    borrowed: frozenset[Hashable] = frozenset()
    _looked_up: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        frame = self.frame
        if frame is not None:
            kept = [
                dtype.kind != "O" or _pickles(frame.iloc[:, j])
                for j, dtype in enumerate(frame.dtypes)
            ]
            frame = frame if all(kept) else frame.loc[:, kept]
        return Table, (self.index, self.labelled, frame)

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

    def _values(self, name: Hashable) -> Any:
        """Return the only column of this name, as an array if it holds plain numbers."""
        if name not in self._looked_up:
            assert self.frame is not None
            # By name is quicker, but pandas reads some other keys as more than a name.
            by_name = isinstance(name, str)
            series = self.frame[name] if by_name else self.frame.iloc[:, self.places[name][0]]
            self._looked_up[name] = series if (array := plain_numbers(series)) is None else array
        return self._looked_up[name]

    def numbers(self, name: Hashable) -> Any:
        """Return the array of plain numbers or booleans that alone has this name, or None."""
        values = self._values(name) if len(self.places.get(name, ())) == 1 else None
        return values if isinstance(values, np.ndarray) else None

    def column(self, name: Any) -> Column:
        if self.frame is None or not isinstance(name, Hashable) or name not in self.places:
            raise self.unknown(name)
        if len(self.places[name]) > 1:
            raise DataError(
                f"The data have {len(self.places[name])} columns named {name!r}. Rename or "
                "drop all but one."
            )
        return read_column(self._values(name), str(name))

    def as_matrix(self, columns: Mapping[str, Any]) -> Floats | None:
        """Return a view of `columns` if they are the table's own floats, stored side by side."""
        own = [x for name, x in columns.items() if x is self.numbers(name) and x.dtype == float]
        return side_by_side(own) if own and len(own) == len(columns) else None

    def equal_columns(self, later: "Table", name: Hashable) -> bool:
        """Whether a table that reuses this one's fit holds the very same values under `name`."""
        assert self.frame is not None and later.frame is not None
        if name in later.borrowed or same_bits(self.numbers(name), later.numbers(name)):
            return True
        return bool(self.frame[name].equals(later.frame[name]))

    def sharing(self, design: Design) -> "Table":
        """Return the table without its own copy of those columns that are terms of `design`."""
        matrix = design.matrix
        if self.frame is None or len(self) < LEAN_ROWS or sparse.issparse(matrix):
            return self
        terms = dict(zip(design.names, matrix.T, strict=True))
        return replace(
            self, frame=assemble(self.frame, equal_arrays(self.frame, terms.get), copy=False)
        )

    def unknown(self, name: Any) -> DataError:
        if len(self.places) == 1 and {";", "\t"} & set(only := str(*self.places)):
            sep = ";" if ";" in only else "\t"
            return DataError(f"The data are one column, {only!r}. Read the file with sep={sep!r}.")
        hint = suggestion(name, self.places) or f" The columns are: {examples(self.places, 8)}."
        return DataError(f"The data have no column {name!r}.{hint if self.places else ''}")

    def beside(self, values: Any, name: str) -> Column:
        """Read `values` that were passed beside the data, in the order of its rows."""
        column = read_column(values, name)
        order = self.order_of(values, len(column.values), name)
        return column if order is None else column.take(order)

    def order_of(self, values: Any, length: int, name: str) -> Ints | None:
        """Return where each row stands in `values`, or None if it stands in the same place."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            if length != len(self):
                raise DataError(f"{name} has {length:,} rows, but the data have {len(self):,}.")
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
        )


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


def read_table(data: Any, fitted: Table | None = None, terms: Sequence[Any] = ()) -> Table:
    """Return a copy of a pandas or Polars frame, an Arrow table or a mapping of columns.

    `fitted` is the table of a reused propensity fit, whose columns need no second copy. Nor do
    the likely `terms` of a design, if they are all columns of floats: it can be a view of them.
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
        )
    frame = pd.DataFrame(data).copy(deep=False)
    frame.attrs = {}
    frame.index = pd.RangeIndex(len(frame))
    index = data.index.copy(deep=True)
    known = {}
    if fitted is not None and len(frame) >= SHARING_ROWS:
        known = equal_arrays(frame, fitted.numbers)
        if known and list(known) == list(frame.columns) == list(fitted.places):
            return Table(index, labelled, fitted.frame, frozenset(known))
    if not known and (len(frame) < LEAN_ROWS or not frame.shape[1]):
        return Table(index, labelled, frame.copy())
    copied = known or copy_side_by_side(frame, terms)
    return Table(index, labelled, assemble(frame, copied, copy=True), frozenset(known))


def foreign_frame(data: Any) -> Any:
    """Return a Polars frame or an Arrow table as a pandas frame, and anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        return data
    try:
        frame = data.to_pandas()
    except ImportError:
        # Polars needs pyarrow for the direct way.
        return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    for name, dtype in zip(frame.columns, getattr(data, "dtypes", ()), strict=False):
        # These levels come in order of appearance, which must not pick the reference level.
        if str(dtype).startswith("Categorical"):
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    table = common_rows({f"Column {name!r}": values for name, values in data.items()})
    columns = {}
    for name, values in data.items():
        order = table.order_of(values, len(values), f"Column {name!r}")
        try:
            series = pd.Series(values, dtype=object if isinstance(values, list) else None)
        except (ValueError, TypeError) as error:
            raise DataError(f"Column {name!r} must hold one value for each row.") from error
        columns[name] = (series if order is None else series.iloc[order]).reset_index(drop=True)
    return Table(table.index, table.labelled, pd.DataFrame(columns, copy=True))


def common_rows(inputs: Mapping[str, Any]) -> Table:
    """Return the rows that separate arrays share: the index of the first that has one."""
    lengths = {name: count_rows(values, name) for name, values in inputs.items()}
    if len(set(lengths.values())) > 1:
        first = next(iter(lengths))
        other = next(name for name in lengths if lengths[name] != lengths[first])
        raise DataError(
            f"{other} has {lengths[other]:,} rows, but {first} has {lengths[first]:,}. "
            "All must have one for each subject."
        )
    indexes = {
        name: values.index
        for name, values in inputs.items()
        if isinstance(values, pd.Series | pd.DataFrame)
    }
    if not indexes:
        return Table(pd.RangeIndex(max(lengths.values(), default=0)), labelled=False)
    first, index = next(iter(indexes.items()))
    if len(indexes) < len(inputs):
        for other in indexes:
            if not indexes[other].equals(index):
                bare = next(name for name in inputs if name not in indexes)
                raise DataError(
                    f"{first} and {other} have different indexes, and {bare} has none, so the "
                    "rows cannot be aligned. Give all of them the same index."
                )
    return Table(index.copy(deep=True), labelled=True)


def count_rows(values: Any, name: str) -> int:
    """Return the length of an array, a list or a sparse matrix."""
    if shape := getattr(values, "shape", None):
        return int(shape[0])
    if shape is None and isinstance(values, Sized) and not isinstance(values, _NOT_ARRAYS):
        return len(values)
    shown = repr(values) if np.isscalar(values) or values is None else f"a {type(values).__name__}"
    raise DataError(f"{name} must be an array with one value for each row, not {shown}.")


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a table, by position."""

    table: Table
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
