"""One column of any dtype, reduced to a few plain kinds."""

import decimal
import keyword
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.exceptions import DataError

Kind = Literal["number", "boolean", "duration", "date", "text", "category"]

# The name of each column that has missing values, and their positions.
Gaps = list[tuple[str, Ints]]

# Squares of larger numbers, summed over rows, could overflow.
LARGEST = 1e100
# What ``read_sas`` gives for a zero in a transport file.
_SAS_ZERO = 16.0**-65


@dataclass(frozen=True, eq=False)
class Column:
    """Values of one `kind`. They may be a view of the caller's data, so never write to them.

    Numbers are float64 or int64, in an array or a ``SparseArray`` of implicit zeros. Text is
    an object array, a category a ``Categorical`` and a date a ``DatetimeArray``. The values
    at the positions in `missing` are placeholders, and must be ignored.
    """

    name: str
    kind: Kind
    values: Any
    missing: Ints
    # Whether `name` is the expression that computed the values.
    computed: bool = False

    @property
    def code(self) -> str:
        """The column as a formula would have it."""
        return self.name if self.computed else quoted(self.name)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.values, pd.arrays.SparseArray)

    def take(self, rows: Ints) -> "Column":
        missing = self.missing
        if len(missing):
            absent = np.zeros(len(self.values), dtype=bool)
            absent[missing] = True
            missing = np.flatnonzero(absent[rows])
        if self.is_sparse:
            values = pd.arrays.SparseArray(np.asarray(self.values)[rows], fill_value=0.0)
        else:
            values = self.values[rows]
        return replace(self, values=values, missing=missing)

    def decoded(self) -> "Column":
        """Return a categorical column as the values that its categories stand for."""
        if self.kind != "category":
            return self
        used = self.values.remove_unused_categories()
        if not len(used.categories):
            return read_column(np.full(len(used), np.nan), self.name)
        labels = read_column(used.categories, self.name)
        return replace(self, kind=labels.kind, values=labels.values[used.codes])

    def empty_among(self, positions: Ints) -> Ints:
        """Return those of `positions` with no value, or the "" that SAS and Stata write for it."""
        empty = np.isin(positions, self.missing)
        if self.kind in ("text", "category"):
            empty |= pd.Series(self.values[positions]).isin([""]).to_numpy()
        return positions[empty]

    def floats(self) -> Floats:
        """Return a copy of numbers, booleans or durations (in days), with NaN where missing."""
        if self.kind == "duration":
            values = self.values / np.timedelta64(1, "D")
        else:
            values = np.array(self.values, dtype=np.float64)
        values[self.missing] = np.nan
        return values


def read_column(values: Any, name: str) -> Column:
    """Read a Series, array or list."""
    array = _as_array(values, name)
    dtype = array.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _from_sparse(array, name)
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categorical(array, name)
    if not isinstance(dtype, np.dtype):
        return _from_extension(array, name)
    if dtype.kind in "biu":
        fits = dtype != np.uint64 or array.max(initial=0) < 2**63
        if dtype.kind != "b" and fits:
            array = array.astype(np.int64, copy=False)
        return Column(name, "boolean" if dtype.kind == "b" else "number", array, np.arange(0))
    if dtype.kind == "f":
        return Column(name, "number", _widen(array), np.flatnonzero(np.isnan(array)))
    if dtype.kind == "m":
        if np.datetime_data(dtype)[0] in ("Y", "M", "generic"):
            message = f"{name} has dtype {dtype}, of no fixed length. Give numbers instead."
            raise DataError(message).coded("bad_dtype")
        return Column(name, "duration", array, np.flatnonzero(np.isnat(array)))
    if dtype.kind == "M":
        return Column(name, "date", pd.DatetimeIndex(array).array, np.flatnonzero(np.isnat(array)))
    if dtype.kind in "cV":
        message = f"{name} has dtype {dtype}. Give real numbers or labels."
        raise DataError(message).coded("bad_dtype")
    return _from_objects(array.astype(object, copy=False), name)


def _as_array(values: Any, name: str) -> Any:
    """Return a one-dimensional NumPy or pandas array."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, list | tuple):
        # As objects, or NumPy would turn a NaN among text into the label "nan".
        array = np.fromiter(values, dtype=object, count=len(values))
    elif np.ma.isMaskedArray(values) and values.ndim == 1:
        return _as_array(pd.Series(values), name)
    elif np.ma.isMaskedArray(values) and values.shape[1:] == (1,):
        return _as_array(values.ravel(), name)
    else:
        try:
            array = np.asarray(values)
        except (ValueError, TypeError):
            array = np.empty(())
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        got = f"shape {array.shape}" if array.ndim else f"type {type(values).__name__}"
        message = f"{name} must hold one value for each row, but has {got}."
        raise DataError(message).coded("bad_shape")
    return array


def _widen(array: Floats) -> Floats:
    """Convert to float64, so that a float32 shown as 0.1 becomes 0.1, and SAS's zero becomes 0.

    A plain cast gives 0.10000000149, which lies after time 0.1 and fails ``x <= 0.1``.
    """
    with np.errstate(all="ignore"):
        wide = array.astype(np.float64, copy=False)
        if array.dtype != np.float32:
            return np.where(zero, 0.0, wide) if (zero := wide == _SAS_ZERO).any() else wide
        scale = 10.0 ** np.clip(6 - np.floor(np.log10(np.abs(wide))), 0, 22)
        short = np.rint(wide * scale) / scale
        return np.where(short.astype(np.float32) == array, short, wide)


def _from_sparse(array: Any, name: str) -> Column:
    if array.dtype.subtype.kind not in "biuf" or pd.isna(array.fill_value) or array.fill_value:
        return read_column(np.asarray(array), name)
    if array.dtype.subtype.kind == "b":
        return read_column(array.to_dense(), name)
    if array.dtype.subtype != np.float64:
        array = pd.arrays.SparseArray(np.asarray(array, dtype=np.float64), fill_value=0.0)
    stored = array.sp_index.to_int_index().indices
    return Column(name, "number", array, stored[np.isnan(array.sp_values)])


def _from_categorical(array: Any, name: str) -> Column:
    if any(isinstance(level, bytes) for level in array.categories[:1]):
        array = array.rename_categories(decode)
    return Column(name, "category", array, np.flatnonzero(array.codes < 0))


def _from_extension(array: Any, name: str) -> Column:
    """Read nullable, Arrow, text and time-zone dtypes."""
    dtype = array.dtype
    if isinstance(array, pd.arrays.NumpyExtensionArray) and not isinstance(dtype, pd.StringDtype):
        return read_column(array.to_numpy(), name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return read_column(array.__arrow_array__().to_pandas(), name)
    absent = np.asarray(array.isna())
    if dtype.kind in "biuf":
        filled = array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        column = read_column(filled, name)
        # These dtypes can hold NaN beside their own missing value.
        return replace(column, missing=np.union1d(column.missing, np.flatnonzero(absent)))
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return Column(name, "date", array, np.flatnonzero(absent))
    return _from_objects(np.asarray(array.astype(object)), name)


def _from_objects(array: Any, name: str) -> Column:
    absent = pd.isna(array)
    present = array[~absent]
    missing = np.flatnonzero(absent)
    held = pd.api.types.infer_dtype(present, skipna=False)
    if held == "string":
        return Column(name, "text", array, missing)
    if held in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        return _from_calendar(np.where(absent, None, array), name, held.startswith("timedelta"))
    types = set(map(type, present))
    if all(issubclass(each, numbers.Real | decimal.Decimal | np.bool_) for each in types):
        dtype = {"boolean": bool, "integer": np.int64}.get(held, np.float64)
        try:
            filled = np.where(absent, 0, array).astype(dtype)
        except OverflowError:
            return Column(name, "text", array, missing)
        return Column(name, "boolean" if held == "boolean" else "number", filled, missing)
    if not all(map(pd.api.types.is_hashable, present)):
        raise DataError(
            f"{name} must hold one number or label for each row, but has {examples(present[:2])}."
        ).coded("bad_shape")
    if bytes in types or np.bytes_ in types:
        array = np.fromiter(map(decode, array), dtype=object, count=len(array))
    return Column(name, "text", array, missing)


def _from_calendar(array: Any, name: str, durations: bool) -> Column:
    try:
        if durations:
            return read_column(pd.to_timedelta(array), name)
        zones = {getattr(value, "tzinfo", None) for value in array if value is not None}
        if len(zones) > 1 and None in zones:
            raise ValueError("only some have a time zone")
        return read_column(pd.to_datetime(array, utc=len(zones) > 1), name)
    except (ValueError, TypeError, OverflowError) as error:
        message = f"The dates or durations in {name} cannot be read: {error}."
        raise DataError(message).coded("bad_dtype") from error


def decode(value: Any) -> Any:
    """Return the bytes that ``read_sas`` gives as text, and anything else as it is."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def label(value: Any) -> Any:
    """Return `value` as a plain Python object, with a whole float as an int."""
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def examples(values: Iterable[Any], most: int = 4) -> str:
    """List the first few distinct `values` for a message."""
    shown: dict[str, None] = {}
    for value in map(label, islice(values, 10_000)):
        text = repr(value) if isinstance(value, str) else str(value)
        shown[text if len(text) <= 40 else text[:37] + "..."] = None
        if len(shown) > most:
            return ", ".join([*list(shown)[:most], "and more"])
    return ", ".join(shown)


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def check_finite(values: Any, name: str) -> None:
    """Refuse infinite and absurdly large `values`."""
    if values.size and not -LARGEST <= values.min() <= values.max() <= LARGEST:
        bad = values[~(np.abs(values) <= LARGEST)]
        raise DataError(
            f"{name} is infinite or too large in {len(bad):,} of its values: {examples(bad)}. "
            "Correct them, or set them to NaN to have their rows dropped."
        ).coded("not_finite")


def gaps_in(columns: Iterable[Column]) -> Gaps:
    return [(column.name, column.missing) for column in columns if len(column.missing)]


def incomplete(gaps: Gaps, among: Bools) -> tuple[Bools, dict[str, int]]:
    """Return which rows `among` those given have a gap, and the count per column."""
    mask = np.zeros(len(among), dtype=bool)
    counts: dict[str, int] = {}
    for name, positions in gaps:
        mask[positions] = True
        if count := int(among[positions].sum()):
            counts[name] = max(count, counts.get(name, 0))
    return mask & among, counts


def listed(counts: Mapping[str, int]) -> str:
    """Write the missing values of each column for a message, the most first."""
    worst = sorted(counts, key=lambda name: -counts[name])
    shown = [f"{name}: {counts[name]:,}" for name in worst[:20]]
    if len(worst) > len(shown):
        shown.append(f"and {len(worst) - len(shown):,} more columns")
    return ", ".join(shown)
