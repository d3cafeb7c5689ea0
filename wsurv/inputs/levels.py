"""The levels of a categorical column, and the text that must not be taken for levels."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Ints
from wsurv.core.notes import Note, plain, warn
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, examples, label

# The most levels that become dummies without C(), and with it.
MOST_IMPLIED_LEVELS = 100
MOST_LEVELS = 5000
# A column with at most this many levels is never taken for an identifier.
FEW_LEVELS = 20

_NUMBER = re.compile(
    r"[-+\u2212(]?[$€£]?\s*[-+]?[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?\s*[%$€£)]?|[-+]?inf", re.I
)
_MEASURE = re.compile(r"[<>]?=?\s*[-+]?\d[\d.,]*\s*[a-z\u03bc\u00b5°%/]*", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d\d?[- ]?"
    + _MONTH
    + r"[- ]?\d{2,4}|"
    + _MONTH
    + r" \d\d?,? \d{4})([ T:]\d.*)?",
    re.I,
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")
_INVISIBLE = "[\u00ad\u200b-\u200f\u2060\ufeff]"
# The steps of `fold`: the difference that each removes, and the same step in pandas.
_MERGES: list[tuple[str, str, Callable[[str], str]]] = [
    ("Unicode form", ".str.normalize('NFKC')", lambda x: unicodedata.normalize("NFKC", x)),
    (
        "invisible characters",
        f".str.replace({_INVISIBLE!a}, '', regex=True)",
        lambda x: re.sub(_INVISIBLE, "", x),
    ),
    ("case or spaces", ".str.strip()", str.strip),
    ("case or spaces", ".str.split().str.join('')", lambda x: "".join(x.split())),
    ("case or spaces", ".str.casefold()", str.casefold),
]
# A spreadsheet turns the label "0007" into 7 or 7.0. This pattern finds the zeros that differ.
_PADDING = re.compile(r"(^|[^\d.])0+(\d)|\.0$")
_UNPAD = (
    "leading zeros or a final .0",
    f".str.replace(r'{_PADDING.pattern}', lambda x: (x[1] or '') + (x[2] or ''), regex=True)",
    functools.partial(_PADDING.sub, r"\1\2"),
)
_PUNCTUATION = ".,;:!'\"`"
_MISSING_MARKS = frozenset({"", ".", "?", "na", "n/a", "#n/a", "nan", "<na>", "null"})


@dataclass(frozen=True, eq=False)
class Levels:
    """A column without missing values, coded as positions among its `labels`, which all occur."""

    name: str
    codes: Ints
    labels: tuple[Any, ...]
    # How patsy is to code the levels; None for treatment contrasts.
    contrast: Any = None

    def among(self, labels: Sequence[Any]) -> Ints:
        """Return the position of each row's level among other `labels`, or -1."""
        places = {label: j for j, label in enumerate(labels)}
        return np.array([places.get(label, -1) for label in self.labels])[self.codes]

    def sizes(self) -> dict[Any, int]:
        """Count the rows with each label."""
        return dict(zip(self.labels, np.bincount(self.codes).tolist(), strict=True))

    def ordered(self, order: Ints) -> "Levels":
        """Return the same column with its labels in the given order."""
        labels = tuple(self.labels[j] for j in order)
        return replace(self, codes=np.argsort(order)[self.codes], labels=labels)

    def as_listed(self, listed: Any) -> "Levels":
        """Return the same column in the order of ``C(..., levels=listed)``."""
        given = list(listed) if pd.api.types.is_list_like(listed) else []
        if unlisted := [x for x in self.labels if x not in given]:
            raise DataError(
                f"{self.name} has values outside its levels=: {examples(unlisted)}."
            ).coded("unlisted_level")
        return self.ordered(np.argsort([given.index(x) for x in self.labels]))


def find_levels(column: Column) -> Levels:
    """Code a complete column. Categories keep their order, and other labels are sorted."""
    if column.kind == "category":
        used = column.values.remove_unused_categories()
        return Levels(column.name, used.codes, tuple(map(label, used.categories)))
    values = np.asarray(column.values) if column.is_sparse else column.values
    if column.kind != "text":
        codes, found = pd.factorize(values, sort=True)
        whole = column.kind == "number" and found.dtype.kind == "i"
        return Levels(column.name, codes, tuple(found.tolist() if whole else map(label, found)))
    codes, found = pd.factorize(values)
    labels = [label(value) for value in found]
    order = sorted(range(len(labels)), key=lambda j: _sort_key(labels[j]))
    return Levels(column.name, np.argsort(order)[codes], tuple(labels[j] for j in order))


def _sort_key(value: Any) -> tuple[bool, Any]:
    return (False, value) if isinstance(value, int | float) else (True, str(value))


def fold(text: str) -> str:
    """Return `text` without differences of case, spacing and Unicode form."""
    return "".join(re.sub(_INVISIBLE, "", unicodedata.normalize("NFKC", text)).casefold().split())


def fold_number(text: str) -> str:
    """Return `text` as `fold` does, and without the zeros that pad a number in it."""
    return _UNPAD[2](fold(text))


def look_alikes(name: str, labels: Iterable[Any], key: Callable[[str], str] = fold) -> str:
    """Say how any labels with the same `key` differ, and give a short call that merges them."""
    groups: dict[str, list[Any]] = {}
    for each in labels:
        groups.setdefault(key(str(each)), []).append(each)
    if not (alike := [each for group in groups.values() if len(group) > 1 for each in group]):
        return ""

    def distinct(steps: Sequence[Any]) -> int:
        texts = list(map(str, alike))
        for *_, step in steps:
            texts = list(map(step, texts))
        return len(set(texts))

    steps = _MERGES if key is fold else [*_MERGES, _UNPAD]
    for each in steps[::-1]:
        if distinct(fewer := [x for x in steps if x is not each]) == distinct(steps):
            steps = fewer
    ways, merge = [x[0] for x in steps], "".join(x[1] for x in steps)
    # Differences that the eye cannot see are shown as escapes.
    hidden = any(way != "case or spaces" for way in ways)
    shown = ", ".join(map(ascii, alike[:4])) if hidden else examples(alike)
    if not all(isinstance(x, str) for x in alike):
        ways, merge = ["being numbers or text", *ways], ".astype('string')" + merge
    return (
        f"{name} has levels that differ only in {' and '.join(dict.fromkeys(ways))}: {shown}. "
        f"If they mean the same, merge them with data[{name!r}]{merge}."
    )


def misspellings(levels: Levels) -> dict[Any, Any]:
    """Map each label that may be a typing slip to the more common one that it resembles."""
    if not any(isinstance(x, str) for x in levels.labels):
        return {}
    sizes = levels.sizes()
    texts = sorted((x for x in sizes if isinstance(x, str)), key=lambda x: sizes[x])
    return {
        rare: common
        for rare, common in itertools.combinations(texts, 2)
        if fold(rare).strip(_PUNCTUATION) == fold(common).strip(_PUNCTUATION)
        or (sizes[rare] * 5 <= sizes[common] and _nearly_same(rare, common))
    }


def _nearly_same(one: str, other: str) -> bool:
    """Whether two labels are nearly the same word, unlike "10 mg" and "20 mg" or "Arm A" and B."""
    plain_words = all(x.isalpha() and x[1:].islower() for x in (one, other))
    codes = [re.findall(r"\d+|(?<![^\W_])[^\W_]{1,3}(?![^\W_])", x.lower()) for x in (one, other)]
    one, other = fold(one), fold(other)
    if f"un{one}" == other or f"un{other}" == one:
        return False
    shared = sum(x.size for x in difflib.SequenceMatcher(None, one, other).get_matching_blocks())
    differing = max(len(one), len(other)) - shared
    return (plain_words or codes[0] == codes[1]) and differing <= min(2, shared / 3)


def slips_note(levels: Levels, slips: dict[Any, Any], role: str, taken_for: str) -> Note:
    """Describe the `misspellings` in a column, and what they are `taken_for`."""
    sizes = levels.sizes()
    pairs = (f"{x!r} ({sizes[x]:,} of the rows) resembles {y!r}" for x, y in slips.items())
    return Note(
        "typing_slip",
        "In the {role} {column}, {pairs}. As it stands, it is {taken_for}.",
        "If that is a typing slip, correct it with data[{column!r}].replace({slips!r}).",
        role=role,
        column=levels.name,
        pairs=", and ".join(pairs),
        taken_for=taken_for,
        slips=slips,
    )


def check_missing_marks(name: str, labels: Iterable[Any], advice: str = "") -> None:
    """Refuse labels such as "" and "n/a", which may stand for a missing value or for a level."""
    marks = [x for x in labels if isinstance(x, str) and fold(x) in _MISSING_MARKS]
    if marks:
        raise DataError(
            f"{name} has text that may stand for a missing value: {examples(marks)}. If it "
            f"does, write data[{name!r}].replace({marks!r}, np.nan). If it is a level "
            f"of its own, {advice or 'give it another label'}."
        ).coded("missing_as_text")


def find_groups(column: Column, kind: str) -> Levels:
    """Code the labels of subjects, clusters or strata. A warning calls them `kind`."""
    levels = find_levels(column.decoded())
    if column.decoded().kind == "text":
        check_missing_marks(column.name, levels.labels)
        if alike := look_alikes(column.name, levels.labels, fold_number):
            warn(plain("look_alike_labels", f"{alike} They are kept as separate {kind}."))
    return levels


def not_numbers(column: Column, role: str) -> DataError:
    """Return the error for text or dates where `role` needs numbers."""
    present = np.delete(np.asarray(column.values, dtype=object), column.missing)
    if column.kind == "date":
        return _dates(column.name, present)
    distinct = pd.unique(present)
    if _share(_DATE, distinct) >= 0.5:
        return _dates(column.name, distinct)
    message = f"{role} must be numbers, but {_as_text(column.name, distinct)}"
    return DataError(message).coded("not_numbers")


def odd_ones(values: Any) -> Any:
    """Return the distinct `values` that are no numbers, or all of them if each is one."""
    distinct = pd.Series(list(values), dtype=np.dtype(object)).dropna().drop_duplicates()
    odd = pd.to_numeric(distinct.map(str), errors="coerce").isna()
    return distinct[odd] if odd.any() else distinct


def _as_text(name: str, labels: Iterable[Any]) -> str:
    shown = list(odd_ones(labels))
    advice = f"Convert it with pd.to_numeric(data[{name!r}])."
    if pd.isna(pd.to_numeric(str(shown[0]), errors="coerce")):
        advice = (
            "Correct such values, or read the file with decimal=, thousands= and na_values= set. "
            f"To make them missing, write pd.to_numeric(data[{name!r}], errors='coerce')."
        )
    return f"{name} holds text: {examples(shown)}. {advice}"


def _dates(name: str, values: Iterable[Any]) -> DataError:
    return DataError(
        f"{name} holds dates: {examples(values, 2)}. Parse any text with pd.to_datetime, then "
        "use a difference of dates, as in Surv(end - start, event), or a part of one, as in "
        "I(start.dt.year)."
    ).coded("bad_dtype")


def _share(pattern: re.Pattern[str], labels: Any) -> float:
    """The share of `labels` that match, among those that are no mark for a missing value."""
    texts = [text for x in labels[:1000] if fold(text := str(x).strip()) not in _MISSING_MARKS]
    return sum(bool(pattern.fullmatch(text)) for text in texts) / max(len(texts), 1)


def sorts_wrongly(labels: Sequence[Any]) -> bool:
    """Whether `labels` are numbers or dates whose alphabetical order is not their own."""
    if _share(_DATE, labels) >= 0.5:
        return _share(_ISO_DATE, labels) < 1
    # Codes of one width, such as "042" and "410", do sort as their numbers.
    padded = all(str(x).isdigit() and len(str(x)) == len(str(labels[0])) for x in labels)
    return not padded and _share(_NUMBER, labels) > 0.5


def term_levels(column: Column, explicit: bool) -> Levels:
    """Return the levels of a categorical term, which is `explicit` if written within ``C()``.

    Refuse a column that is unlikely to be meant as categories, such as ids or numbers held as text.
    """
    name = column.name
    if not explicit and column.decoded().kind == "date":
        raise not_numbers(column.decoded(), name)
    levels = find_levels(column)
    labels, count = levels.labels, len(levels.labels)
    declare = f"write C({column.code}) in a formula"
    if not explicit:
        # Text that looks like numbers or dates is refused, unless it is a few categories.
        if column.kind == "text" or (count > FEW_LEVELS and column.decoded().kind == "text"):
            if _share(_DATE, labels) >= 0.5:
                raise _dates(name, labels)
            measures = count > FEW_LEVELS and _share(_MEASURE, labels) > 0.5
            if measures or _share(_NUMBER, labels) > 0.5 or _mostly_numbers(levels):
                raise DataError(
                    f"Numbers are held as text: {_as_text(name, labels)} "
                    f"If they are codes of categories, {declare}."
                ).coded("not_numbers")
        check_missing_marks(name, labels, declare)
    if count > MOST_LEVELS or count > max(FEW_LEVELS, len(levels.codes) / 2):
        raise DataError(
            f"{name} has {count:,} different values in {len(levels.codes):,} rows: "
            f"{examples(labels)}. An identifier cannot be a term: leave it out, or pass it as "
            "cluster=. Give a measurement as numbers, and group rare levels."
        ).coded("too_many_levels")
    if count > MOST_IMPLIED_LEVELS and not explicit:
        raise DataError(
            f"{name} has {count:,} levels ({examples(labels)}), and each would become a term. "
            f"If it is an identifier, leave it out or pass it as cluster=. Otherwise {declare}."
        ).coded("too_many_levels")
    if alike := look_alikes(name, labels):
        warn(plain("look_alike_labels", alike + " They are kept apart."))
    return levels


def _mostly_numbers(levels: Levels) -> bool:
    """Whether over 90% of the rows hold numbers as text, of at least two different values."""
    numeric = np.array([bool(_NUMBER.fullmatch(str(x).strip())) for x in levels.labels[:1000]])
    counts = np.bincount(levels.codes)[:1000]
    return bool(numeric.sum() > 1 and counts[numeric].sum() > 0.9 * len(levels.codes))
