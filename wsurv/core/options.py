"""Checks of options, with the nearest valid spelling in the error."""

import difflib
import functools
import inspect
import numbers
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from wsurv._typing import Seed
from wsurv.core.notes import Note, warn
from wsurv.core.statsmodels_names import KEYWORDS
from wsurv.exceptions import DataError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class UnknownKeyword(DataError, TypeError):
    """A misspelt keyword: a `TypeError` as in any Python call, and bad input to wsurv."""


def suggestion(word: Any, choices: Iterable[Any], likeness: float = 0.6) -> str:
    """Return " Did you mean ...?" for the choice nearest to `word`, or "" if none is near."""
    folded = {str(choice).casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).casefold(), folded, 1, likeness)
    for choice in folded.values():
        forms = {unicodedata.normalize("NFKC", str(x)) for x in (word, choice)}
        if len(forms) == 1 and str(word) != str(choice):
            return f" Did you mean {choice!a}? It differs from {word!a} only in Unicode form."
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def choose(name: str, value: Any, choices: Iterable[str], context: str = "") -> str:
    """Return `value` if it is one of `choices`. The error says "is not valid `context`"."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return value
    raise DataError(
        f"{name}={value!r} is not valid{context and ' ' + context}.{suggestion(value, valid)} "
        f"Valid choices: {', '.join(map(repr, valid))}."
    ).coded("bad_option")


def fraction(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        message = f"{name}={value!r} must be a number strictly between 0 and 1."
        raise DataError(message).coded("bad_option")
    return float(value)


def read_alpha(alpha: Any) -> float:
    """Return the `alpha` of intervals or tests. Warn if it looks like a level of confidence."""
    if isinstance(alpha, numbers.Real) and 80 <= float(alpha) < 100:
        raise DataError(
            f"alpha={alpha!r} must be a number strictly between 0 and 1. For {alpha}% intervals, "
            f"pass alpha={1 - float(alpha) / 100:.6g}."
        ).coded("bad_option")
    if (alpha := fraction("alpha", alpha)) >= 0.8:
        finding = "alpha={alpha:g} gives {given:.6g}% intervals, and tests at that alpha."
        advice = "For {meant:g}% intervals, pass alpha={rest:.6g}."
        values = {"given": 100 * (1 - alpha), "meant": 100 * alpha, "rest": 1 - alpha}
        warn(Note("alpha_is_a_level", finding, advice, alpha=alpha, **values))
    return float(alpha)


def count(name: str, value: Any, least: int) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        message = f"{name}={value!r} must be a whole number, {least} or more."
        raise DataError(message).coded("bad_option")
    return int(value)


def seed_of(rng: Seed) -> int:
    """Reduce any source of randomness to one seed, which workers can then share."""
    if isinstance(rng, np.random.Generator | np.random.SeedSequence) or rng is None:
        return int(np.random.default_rng(rng).integers(2**63))
    return count("rng", rng, 0)


def workers(n_jobs: Any) -> int | None:
    """Return `n_jobs` if joblib can read it."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        message = f"n_jobs={n_jobs!r} must be a number of workers, -1 for all, or None."
        raise DataError(message).coded("bad_option")
    return None if n_jobs is None else int(n_jobs)


def suggests_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make `function` answer an unknown keyword with what to use, or the nearest spelling."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for name in kwargs:
            if name not in known:
                # Suggest only a very close spelling, as unrelated words like "status" and "start"
                # are fairly close.
                hint = f" {KEYWORDS[name]}" if name in KEYWORDS else suggestion(name, known, 0.8)
                options = f" The options are: {', '.join(known)}." if known else ""
                message = f"{name}= is not an option here.{hint}{options}"
                raise UnknownKeyword(message).coded("unknown_keyword", name=name)
        return function(*args, **kwargs)

    return checked
