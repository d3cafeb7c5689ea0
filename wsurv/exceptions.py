"""The errors and the warning of wsurv."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from types import FrameType
from typing import Any


class WsurvError(ValueError):
    """Base class of every error that wsurv raises on purpose."""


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
    """

    def __init__(
        self, message: str, arm: Hashable = None, terms: Sequence[str] = (), subjects: Any = ()
    ) -> None:
        super().__init__(message)
        self.arm = arm
        self.terms = tuple(terms)
        self.subjects = subjects


class WsurvWarning(UserWarning):
    """A result was given, with something that its user should know."""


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
