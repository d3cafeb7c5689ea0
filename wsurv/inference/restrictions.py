"""Linear restrictions on the log hazard ratios, read as statsmodels reads them, and their tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import orth

from wsurv._typing import Floats
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inference.intervals.estimates import Estimates
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.intervals.thetas import as_pairs
from wsurv.inference.pooling.rubin import pooled
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit


def states_restrictions(given: Any) -> bool:
    """Whether `given` is text, a mapping or a matrix, as opposed to null values of theta."""
    if isinstance(given, str | Mapping):
        return True
    if isinstance(given, list | tuple):
        return any(isinstance(x, str) or np.ndim(x) for x in given)
    return np.ndim(given) > 1


def in_order_of(names: Sequence[str], given: Any) -> Any:
    """Put a Series, or a frame's columns, in the order of `names`, if those are its labels."""
    labelled = isinstance(given, pd.Series | pd.DataFrame) and set(given.keys()) == set(names)
    return given[list(names)] if labelled else given


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The hypotheses ``matrix @ theta = values``, each with its text."""

    matrix: Floats
    values: Floats
    texts: list[str]

    @classmethod
    def read(cls, given: Any, names: Sequence[str], sample: Sample) -> "Restrictions":
        """Read text, a vector, a matrix or (matrix, values). `names` are those of ``params``.

        Text may also use patsy's names for the arms, whatever labels the fit has.
        """
        plain = sample.unlabelled
        places = {f"{plain.treatment_name}[T.{x}]": j for j, x in enumerate(plain.levels[1:])}
        places |= {plain.treatment_name: 0} if plain.levels == (0, 1) else {}
        places |= {name: j for j, name in enumerate(names)}
        try:
            matrix, values = _parse(given, places, names)
        except (patsy.PatsyError, ValueError, TypeError, IndexError, ZeroDivisionError) as error:
            raise DataError(
                f"The restrictions {given!r} cannot be read: {getattr(error, 'message', error)}. "
                f"Write them with the names {list(names)}, as in {f'{names[0]} = 0'!r}, or as a "
                "matrix with a column for each of those."
            ).coded("bad_restriction") from None
        texts = [_text(row, value, names) for row, value in zip(matrix, values, strict=True)]
        return cls(matrix, values, texts)

    def independent(self) -> tuple[Floats, Floats]:
        """Return a matrix without redundant rows, and a theta that meets every restriction."""
        theta = np.linalg.lstsq(self.matrix, self.values, rcond=None)[0]
        if not np.allclose(self.matrix @ theta, self.values):
            message = f"The restrictions {', '.join(self.texts)} contradict each other."
            raise DataError(message).coded("bad_restriction")
        basis = orth(self.matrix.T).T
        return np.where(np.abs(basis) < 1e-12, 0.0, basis), theta


def _parse(given: Any, places: Mapping[str, int], names: Sequence[str]) -> tuple[Floats, Floats]:
    size = len(names)
    listed = isinstance(given, list | tuple) and any(isinstance(x, str) for x in given)
    if listed or isinstance(given, str | Mapping):
        found = patsy.DesignInfo(list(places)).linear_constraint(list(given) if listed else given)
        matrix, values = found.coefs @ np.eye(size)[list(places.values())], found.constants
    else:
        has_values = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        matrix, values = given if has_values else (given, 0)
        matrix = np.atleast_2d(np.asarray(in_order_of(names, matrix), dtype=float))
    if matrix.shape[1:] != (size,) or not len(matrix) or not matrix.any(axis=1).all():
        raise ValueError(f"each needs {size} coefficient{'s' * (size > 1)}, not all of them 0")
    values = np.broadcast_to(np.ravel(values).astype(float), len(matrix))
    return np.asarray_chkfinite(matrix), np.asarray_chkfinite(values)


def _text(row: Floats, value: float, names: Sequence[str]) -> str:
    terms = (
        f"{'-' if x < 0 else '+'} {'' if abs(x) == 1 else f'{abs(x):g} * '}{name}"
        for x, name in zip(row, names, strict=True)
        if x
    )
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"


def combination(records: Sequence[OutcomeFit], row: Floats) -> Estimates:
    """Estimate ``row @ theta`` from one fit, or pooled over those of several imputations."""
    quantity = Quantity.hazard_ratio(records[0].sample, Pairs(as_pairs(row)[0][:1]))
    return pooled(quantity, [record.thetas.combination(row) for record in records])
