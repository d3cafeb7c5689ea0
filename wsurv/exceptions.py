"""The errors and the warning of wsurv."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType, MappingProxyType
from typing import Any, Self, TypeVar

Value = TypeVar("Value")
_MOST_SHOWN = 12


class _Coded:
    code: str = "unspecified"
    values: Mapping[str, Any] = MappingProxyType({})

    def coded(self, code: str, /, **values: Any) -> Self:
        """Set `code` and `values`, as in ``raise DataError("...").coded("no_events", arm=1)``.

        :meta private:
        """
        self.code, self.values = code, values
        return self


class WsurvError(_Coded, ValueError):
    """Base class of every error that wsurv raises on purpose.

    Attributes
    ----------
    code : str
        The kind of fault, such as ``"unknown_column"``. It stays when the wording changes.
    faults : tuple of WsurvError
        Each fault that an error with the code ``"several_faults"`` lists. Any other error
        holds itself alone.
    """

    @property
    def faults(self) -> tuple[WsurvError, ...]:
        """Each fault that this error reports."""
        return self.values.get("faults", (self,))

    def reworded(self, message: str) -> Self:
        """Return the same error with another message.

        :meta private:
        """
        error = copy.copy(self)
        error.args = (message,)
        return error.coded(self.code)


class DataError(WsurvError):
    """The data, the formula or an option cannot be used as given."""


class EstimationError(WsurvError):
    """The input is valid, but the estimator has no finite value on it."""


class PositivityError(WsurvError):
    """No positive weights make one arm resemble the target population.

    Attributes
    ----------
    arm : hashable
        The treatment level that cannot be reweighted; the first, if the message names several.
    terms : tuple of str
        The terms at fault in that arm.
    subjects : sequence
        The index labels of all subjects who have no counterpart, where they can be named.
        In sequential trials, they are those of the rows that open their trials.
    """

    def __init__(
        self, message: str, arm: Hashable = None, terms: Sequence[str] = (), subjects: Any = ()
    ) -> None:
        super().__init__(message)
        self.arm = arm
        self.terms = tuple(terms)
        self.subjects = subjects


class WsurvWarning(_Coded, UserWarning):
    """A result was given, with something that its user should know.

    Attributes
    ----------
    code : str
        The kind of finding, such as ``"few_events"``. It stays when the wording changes.
    """


class Faults:
    """Collects the `DataError` of each step in a ``with`` block, and raises them as one."""

    def __init__(self) -> None:
        self.errors: list[DataError] = []

    @contextmanager
    def step(self) -> Iterator[None]:
        """Run one step, and keep its error for later."""
        try:
            yield
        except DataError as error:
            self.errors.append(error)

    def each(self, read: Callable[[Any], Value], keys: Iterable[Any]) -> dict[Any, Value]:
        """Return ``read(key)`` for each of `keys` where that succeeds."""
        values = {}
        for key in keys:
            with self.step():
                values[key] = read(key)
        return values

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self.errors and isinstance(error, DataError):
            self.errors.append(error)
        if isinstance(error, DataError | None):
            self.raise_any()

    def raise_any(self) -> None:
        """Raise one error that lists all those so far, if there are any."""
        if not self.errors:
            return
        # Two steps may meet the same fault, which is then listed once.
        found = {str(fault): fault for error in self.errors for fault in error.faults}
        if len(found) == 1:
            raise self.errors[0]
        lines = ["There are several things to correct:", *list(found)[:_MOST_SHOWN]]
        if len(found) > _MOST_SHOWN:
            lines.append(f"And {len(found) - _MOST_SHOWN:,} more.")
        message, faults = "\n- ".join(lines), tuple(found.values())
        raise DataError(message).coded("several_faults", faults=faults) from None


def caller_depth() -> int:
    """Count the frames from the function that calls this one up to the user's code."""
    frame: FrameType | None = sys._getframe(1)
    depth = 0
    while frame is not None and _is_ours(frame.f_globals.get("__name__", "")):
        frame, depth = frame.f_back, depth + 1
    return depth


def _is_ours(module: str) -> bool:
    return module.startswith("wsurv.") and not module.startswith("wsurv.tests")


def listing(names: tuple[str, ...], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
