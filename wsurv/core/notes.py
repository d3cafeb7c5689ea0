"""Warnings and notes. Each is kept as a code and values, and put into words only when shown."""

from __future__ import annotations

import string
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from wsurv.exceptions import WsurvError, WsurvWarning, caller_depth, listing

Error = TypeVar("Error", bound=WsurvError)

# What any template may call the subjects, the clusters, the option that leaves subjects out, and
# being censored or not. A target trial has other words for them.
WORDS = {x: x for x in ("subject", "subjects", "clusters", "stopped")}
WORDS |= {"subset": "subset=", "remaining": "remaining in follow-up"}


class Names(Protocol):
    """What the arms, causes and terms are called. A cohort has these methods."""

    @property
    def words(self) -> Mapping[str, str]: ...
    def label(self, arm: int) -> str: ...
    def cause_label(self, code: int) -> str: ...
    def term_label(self, term: str) -> str: ...


class Note:
    """A finding about an analysis, and what to do about it.

    `code` names the kind of finding. `finding` and `advice` are templates for ``str.format``, to be
    filled with `values`. Text from the data or a label belongs in `values`, never in a template.
    Beside the usual formats there are:

    - ``{x:arm}``, ``{x:cause}`` and ``{x:term}``: the name of an arm's code, a cause's or a term;
    - ``{x:terms}`` and ``{x:list}``: a list of terms, or of texts and notes, cut short if long;
    - ``{x:s}``: the plural's "s", unless the number x is 1;
    - ``{subjects}`` and the other `WORDS`, which need no value.

    A value may be a note itself. The values named ``arm``, ``other``, ``cause``, ``model`` and
    ``column`` say where the finding arose.
    """

    def __init__(self, code: str, finding: str, advice: str = "", /, **values: Any) -> None:
        self.code, self.finding, self.advice, self.values = code, finding, advice, values

    @property
    def key(self) -> tuple[Hashable, ...]:
        """A key that is equal for the same finding in the same place, whatever its numbers."""
        places = ("arm", "other", "cause", "model", "column", "text")
        return self.code, *map(self.values.get, places)

    def text(self, names: Names | None = None, *, advice: bool = True) -> str:
        """Put the note into words. `names` is needed if it mentions an arm, a cause or a term."""
        template = f"{self.finding} {self.advice}".strip() if advice else self.finding
        words = WORDS if names is None else names.words
        return _Wording(names, advice).format(template, **{**words, **self.values})

    def within(self, template: str, /, **values: Any) -> Note:
        """Return this note embedded in `template` as ``{note}``, with its code and values."""
        return Note(self.code, template, **self.values | values | {"note": self})

    def as_error(self, kind: type[Error], names: Names | None = None, *details: Any) -> Error:
        """Return an error that keeps this note, so that it can be worded again with new labels."""
        return kind(self.text(names), *details).coded(self.code, note=self)

    def __repr__(self) -> str:
        return f"Note({self.code!r}, {self.values})"


class _Wording(string.Formatter):
    def __init__(self, names: Any, advice: bool) -> None:
        self._names, self._advice = names, advice

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Note):
            return value.text(self._names, advice=self._advice)
        match format_spec:
            case "arm":
                return str(self._names.label(value))
            case "cause":
                return str(self._names.cause_label(value))
            case "term":
                return str(self._names.term_label(value))
            case "terms":
                return listing(tuple(map(self._names.term_label, value)))
            case "list":
                return listing(tuple(self.format_field(x, "") for x in value))
            case "s":
                return "" if value == 1 else "s"
        return format(value, format_spec)


def plain(code: str, text: str, /, **values: Any) -> Note:
    """Make a note of a finished sentence, which may hold braces and text from the data.

    Two such notes count as the same finding only if their text is the same.
    """
    return Note(code, "{text}", text=text, **values)


def joined(code: str, findings: Iterable[Note], advice: str = "") -> Note:
    """Return one note that gives all of `findings` in turn."""
    parts = tuple(findings)
    return Note(code, " ".join(f"{{parts[{n}]}}" for n in range(len(parts))), advice, parts=parts)


def distinct(notes: Iterable[Note]) -> list[Note]:
    """Keep the first note of each kind and place."""
    first: dict[Hashable, Note] = {}
    for note in notes:
        first.setdefault(note.key, note)
    return list(first.values())


# The lists that collect this thread's warnings, the innermost first, and whether each is silent.
_COLLECTORS: ContextVar[tuple[tuple[list[Note], bool], ...]] = ContextVar("collectors", default=())


_IGNORED: ContextVar[tuple[str, ...]] = ContextVar("ignored", default=())


@contextmanager
def ignore_warnings(*codes: str) -> Iterator[None]:
    """Leave out the warnings with these codes, inside a ``with`` block.

    Parameters
    ----------
    *codes : str
        The ``code`` of each kind of `WsurvWarning` to leave out.

    Returns
    -------
    context manager

    Notes
    -----
    Other warnings are given as usual, and summaries and reports still state them all. It holds
    for the thread that enters the block.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> with wsurv.ignore_warnings("dropped_terms"):
    ...     score = wsurv.PropensityScore.from_formula("qsmk ~ age + I(2 * age)", data).fit()
    """
    token = _IGNORED.set((*codes, *_IGNORED.get()))
    try:
        yield
    finally:
        _IGNORED.reset(token)


@contextmanager
def collected(*, silently: bool = False) -> Iterator[list[Note]]:
    """List the notes of `warn`, whatever the warning filters are and without changing them."""
    notes: list[Note] = []
    token = _COLLECTORS.set(((notes, silently), *_COLLECTORS.get()))
    try:
        yield notes
    finally:
        _COLLECTORS.reset(token)


def warn(note: Note, names: Names | None = None) -> None:
    """Issue a `WsurvWarning` that points at the user's line."""
    for notes, silently in _COLLECTORS.get():
        notes.append(note)
        if silently:
            return
    if note.code not in _IGNORED.get():
        warning = WsurvWarning(note.text(names)).coded(note.code, **note.values)
        warnings.warn(warning, stacklevel=caller_depth() + 1)
