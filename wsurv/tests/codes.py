"""Expect an error or a warning by its code, so that a test outlives a change of wording.

To allow warnings without expecting them, mark the test or module with
``pytest.mark.tolerates("few_events", ...)``.
"""

import warnings
from contextlib import contextmanager

import pytest

import wsurv


@contextmanager
def raises(code, kind=wsurv.WsurvError, match=None):
    """Expect an error with `code`, alone or in a list of faults. Give pytest's record of it."""
    with pytest.raises(kind, match=match) as caught:
        yield caught
    found = [fault.code for fault in caught.value.faults]
    assert code in (caught.value.code, *found), f"expected {code}, got {found}: {caught.value}"


@contextmanager
def warns(*codes, match=""):
    """Expect a warning with each of `codes`, and give the list of those warnings on leaving.

    `match` is a plain text that one of them must contain. Other warnings go on to the filters.
    """
    expected = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", wsurv.WsurvWarning)
        yield expected
    found = [getattr(x.message, "code", None) for x in caught]
    assert set(codes) <= set(found), f"expected {codes}, got {found}"
    for code, x in zip(found, caught, strict=True):
        if code in codes:
            expected.append(x.message)
        else:
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)
    assert any(match in str(x) for x in expected), f"{match!r} is not in {expected}"


@contextmanager
def other_packages_quiet():
    """Ignore the warnings of other packages. One of ours fails the test."""
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", wsurv.WsurvWarning)
        yield
