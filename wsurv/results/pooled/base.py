"""What all pooled results offer: the subjects, their balance, the checks and the warnings."""

from __future__ import annotations

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd

from wsurv.core.labels import Labels
from wsurv.core.notes import collected, warn
from wsurv.core.options import fraction, suggests_keywords
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.reporting.summary import Summary
from wsurv.reporting.writers import html, text
from wsurv.results.base import WeightedResults
from wsurv.results.diagnostics.imbalance import plot_balance, summarize_balance
from wsurv.results.intervals.inference import ChiSquaredTest, Columns
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.labels import Labellable
from wsurv.results.outcome import OutcomeResults
from wsurv.results.pooled.rubin import Answers
from wsurv.results.tables.baseline import table_one
from wsurv.results.wording import ALLOWS_FOR, DELAYED_ENTRY

Results = TypeVar("Results", bound=WeightedResults[Any])
Outcome = TypeVar("Outcome", bound=OutcomeResults)
Asked = TypeVar("Asked")
Answer = TypeVar("Answer")

_INSTEAD = {
    "bootstrap": "The pooled intervals already allow for the weights and the imputation.",
    "confidence_band": "Rubin's rules give pointwise intervals, and wald_test() a joint test.",
}


class NotPooledError(DataError, AttributeError):
    """One fit has this attribute, but the pooled results do not."""


def refuse(name: str, instead: str = "") -> NoReturn:
    instead = instead or _INSTEAD.get(name, f"Each imputation has its own, as in fits[0].{name}.")
    raise NotPooledError(f"{name} cannot be pooled over imputations. {instead}")


def each(fits: Iterable[Asked], question: Callable[[Asked], Answer]) -> list[Answer]:
    """Put a question to every fit, and give each kind of warning once."""
    with collected(silently=True) as messages:
        answers = [question(fit) for fit in fits]
    for message, _ in _kinds([[note.text() for note in messages]]):
        warn(message)
    return answers


def _kinds(by_fit: Iterable[Iterable[str]]) -> list[tuple[str, int]]:
    """Return the first of messages that differ only in numbers, and how many fits gave one."""
    first: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for messages in by_fit:
        keys = {re.sub(r"(?<![\w=.])-?\d[\d,.]*(e-?\d+)?", "", x): x for x in messages}
        first |= {key: message for key, message in keys.items() if key not in first}
        counts.update(keys.keys())
    return [(message, counts[key]) for key, message in first.items()]


def averaged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average the numbers of like tables. A term that some lack is averaged over the others."""
    first = tables[0]
    keys = [name for name in ("arm", "reference", "time") if name in first]
    numbers = [name for name in first if name not in keys]
    if all(table.index.equals(first.index) for table in tables):
        stack = np.array([table[numbers].to_numpy(float) for table in tables])
        means = zip(numbers, stack.mean(axis=0).T, (stack != stack[0]).any(axis=0).T, strict=True)
        result = first.copy()
        for name, mean, varies in means:
            result[name] = mean if varies.any() else first[name]
        return result
    groups = pd.concat(tables).groupby([first.index.name, *keys], sort=False)
    return groups.mean().reset_index(keys) if keys else groups.mean()


def filled(table: pd.DataFrame, pooled: Columns) -> pd.DataFrame:
    """Put pooled columns in place of those of one fit's table."""
    return table.assign(**{name: pooled[name] for name in table if name in pooled})


class PooledResults(Labellable, Generic[Results]):
    """One analysis of several imputed data sets. Descriptions are averages over them.

    Attributes
    ----------
    fits : tuple of results
        The fit of each imputed data set, for what has no pooled form, such as ``weights``.
    """

    def __init__(self, fits: Sequence[Results], cautions: Iterable[str] = ()) -> None:
        self.fits, self.cautions = tuple(fits), tuple(cautions)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(type(vars(self).get("fits", [0])[0]), name):
            refuse(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def _cohort(self) -> Cohort:
        return self.fits[0].record.sample

    def with_labels(self, labels: Labels) -> Self:
        pooled = copy.copy(self)
        pooled.fits = tuple(fit.with_labels(labels) for fit in self.fits)
        return pooled

    def _mean(self, question: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        return averaged(each(self.fits, question))

    @property
    def imputations(self) -> int:
        """The number of imputed data sets."""
        return len(self.fits)

    @property
    def nobs(self) -> int:
        """The number of subjects in each fit; after trimming, on average."""
        return round(sum(fit.nobs for fit in self.fits) / len(self.fits))

    @property
    def method(self) -> str:
        """The estimator; ``"cal_ridge"`` if any imputation needed it."""
        methods = [fit.method for fit in self.fits]
        return "cal_ridge" if "cal_ridge" in methods else methods[0]

    @property
    def estimand(self) -> str | None:
        """The target population; None without weights, or with the user's own."""
        return self.fits[0].estimand

    @property
    def effective_sample_size(self) -> pd.Series:
        """Each arm's effective size, on average."""
        return self._mean(lambda fit: fit.effective_sample_size.to_frame()).iloc[:, 0]

    def weight_summary(self) -> pd.DataFrame:
        """Describe each arm's weights, on average."""
        return self._mean(lambda fit: fit.weight_summary())

    def balance(self, terms: Any = None) -> pd.DataFrame:
        """Return the mean over the imputations of each absolute relative difference."""
        return self._mean(lambda fit: fit.balance(terms))

    def balance_table(self, terms: Any = None) -> pd.DataFrame:
        """Return the mean over the imputations of each number in their balance tables."""
        return self._mean(lambda fit: fit.balance_table(terms))

    def balance_summary(self, terms: Any = None) -> pd.DataFrame:
        """Return the range of `balance` and the count of terms above 0.1, before and after."""
        return summarize_balance(self.balance(terms))

    def plot_balance(self, terms: Any = None, *, most: int = 25, ax: Any = None) -> Any:
        """Draw `balance` for the `most` imbalanced terms on `ax`, and return it."""
        return plot_balance([fit.record for fit in self.fits], self.balance(terms), most, ax)

    @suggests_keywords
    def table_one(self, terms: Any = None, *, median: bool | Sequence[str] = False) -> pd.DataFrame:
        """Return the baseline table of all the imputed data sets, each with an equal share."""
        return table_one([fit.record for fit in self.fits], terms, median)

    def flow_table(self) -> pd.DataFrame:
        """Count the rows from the data to the analysis, in the first imputation."""
        return self.fits[0].flow_table()

    def diagnostics(self) -> pd.DataFrame:
        """Return each check from the imputation with its median value.

        ``fails_in`` counts the imputations in which it does not hold.
        """
        checks = pd.concat(each(self.fits, lambda fit: fit.diagnostics()))
        rows = []
        for _, found in checks.groupby(level=0, sort=False):
            fails = (~found["holds"]).fillna(False).to_numpy(bool)
            order = np.argsort(found["value"].to_numpy(), kind="stable")
            # Of two in the middle, one that fails.
            middle = order[[(len(order) - 1) // 2, len(order) // 2]]
            rows.append(found.iloc[[middle[fails[middle].argmax()]]].assign(fails_in=fails.sum()))
        return pd.concat(rows)

    def remarks(self, of: Callable[[Any], Iterable[str]]) -> list[str]:
        """Return what the fits' records have to say, with a count where only some say it.

        :meta private:
        """
        return [
            message if n == len(self.fits) else f"In {n} of {len(self.fits)} imputations: {message}"
            for message, n in _kinds(of(fit.record) for fit in self.fits)
        ]

    def summary(self) -> Summary:
        """Describe the weights and the balance, on average."""
        tables = {
            "Weights, on average": self.weight_summary(),
            "Relative differences, on average (imbalanced: above 0.1)": self.balance_summary(),
        }
        return self._summary(self.fits[0].summary(), tables, [])  # type: ignore[attr-defined]

    def _summary(
        self, first: Summary, tables: Mapping[str, pd.DataFrame], notes: list[str]
    ) -> Summary:
        """`first` is the summary of one fit, which lends the facts that all of them share."""
        own = ("Terms selected", "Gap between", "Scores agree")
        facts = [(name, value) for name, value in first.facts if not name.startswith(own)]
        if len(methods := Counter(fit.method for fit in self.fits)) > 1:
            facts[0] = facts[0][0], ", ".join(f"{name} in {n}" for name, n in methods.items())
        facts.insert(1, ("Imputations", f"{self.imputations}"))
        notes += [*self.remarks(lambda x: [*x.sample.notes, *x.warnings]), *self.cautions]
        return Summary(f"{first.title}, pooled", facts, list(tables.values()), list(tables), notes)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        sizes = self.weight_summary()[["subjects", "effective"]].round()
        return "Subjects, and their effective number after weighting", sizes

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        title = (
            f"{type(self).__name__}: method={self.method!r}, {self.nobs:,} subjects, "
            f"{self.imputations} imputations"
        )
        warned = self.cautions or any(fit.record.warnings for fit in self.fits)
        with collected(silently=True):
            return title, *self._headline(), "There are warnings: see summary()." * bool(warned)

    def __repr__(self) -> str:
        return text.brief(*self._brief())

    def _repr_html_(self) -> str:
        return html.brief(*self._brief())


class PooledOutcome(PooledResults[Outcome]):
    """The pooled results of any model with follow-up."""

    def __init__(self, fits: Sequence[Outcome], cautions: Iterable[str] = ()) -> None:
        super().__init__(fits, cautions)
        self._of_data = self.cautions
        self.cautions += tuple(self._undefined())

    def _undefined(self) -> list[str]:
        """Say what is NaN in one fit, and so in the pooled results."""
        references = (fit.record.references for fit in self.fits)
        return next((x.warnings() for x in references if np.isnan(x.overall.df)), [])

    @property
    def cov_type(self) -> str:
        """The variance within each imputation."""
        return self.fits[0].cov_type

    def outcome_table(self, per: float = 1) -> pd.DataFrame:
        """Return each arm's subjects, events, person-time and rate, on average."""
        return self._mean(lambda fit: fit.outcome_table(per))

    def trimmed(self, lower: float = 0.1, upper: float | None = None) -> Self:
        """Trim each imputation by its own propensity score, and pool again."""
        return self._changed(lambda fit: fit.trimmed(lower, upper))

    def truncated(self, quantile: float = 0.99) -> Self:
        """Cap the weights of each imputation, and pool again."""
        return self._changed(lambda fit: fit.truncated(quantile))

    def _changed(self, change: Callable[[Outcome], Outcome]) -> Self:
        pooled = type(self)(each(self.fits, change), self._of_data)
        for caution in pooled.cautions[len(self._of_data) :]:
            warn(caution)
        return pooled

    def _answers(
        self,
        tables: Sequence[pd.DataFrame],
        runs: Sequence[Sequence[int]],
        alpha: float,
    ) -> Answers:
        """Join the fits' `tables`, whose rows come in `runs` that each concern some arms."""
        references = [[fit.record.references.of(*arms) for arms in runs] for fit in self.fits]
        return Answers.of(tables, references, alpha)

    def _compared(
        self,
        question: Callable[[Outcome, float], pd.DataFrame],
        rule: Callable[[Answers], Columns],
        pairs: Pairs,
        alpha: float,
    ) -> pd.DataFrame:
        """Pool a table of `pairs`. Limits that hold for all of them at once are Sidak's."""
        size = len(pairs.codes) if pairs.simultaneous else 1
        alpha = fraction("alpha", alpha)
        level = alpha if size == 1 else float(-np.expm1(np.log1p(-alpha) / size))
        tables = each(self.fits, lambda fit: question(fit, level))
        pooled = rule(self._answers(tables, pairs.codes, level))
        if size > 1:
            with np.errstate(divide="ignore"):
                pooled["pvalue"] = -np.expm1(size * np.log1p(-pooled["pvalue"]))
        return filled(tables[0], pooled)

    def _outcome_summary(
        self, first: Summary, tables: Mapping[str, pd.DataFrame], notes: Iterable[str] = ()
    ) -> Summary:
        events = [[arm.event.sum() for arm in fit.record.risk.arms] for fit in self.fits]
        sizes = first.tables[0].copy()
        sizes["subjects"] = self.weight_summary()["subjects"].round().to_numpy()
        sizes["events"] = np.mean(events, axis=0).round()
        sizes["effective size"] = self.effective_sample_size.round().to_numpy()
        notes = [
            f"Within each imputation, standard errors {ALLOWS_FOR[self.cov_type]} Rubin's rules "
            "add the variance between imputations, and limits use Barnard and Rubin's degrees of "
            "freedom. fmi is the fraction of missing information, and mc_error the error that "
            "more imputations would remove.",
            *notes,
            *self.remarks(lambda x: [f"{x.sensitivity.name}."] if x.sensitivity else []),
            *[DELAYED_ENTRY] * (self.fits[0].record.sample.entry is not None),
            *self.remarks(lambda x: x.sensitivity.notes if x.sensitivity else ()),
            *self.remarks(lambda record: [*record.references.notes(), *record.notes]),
        ]
        return self._summary(first, {"": sizes, **tables}, notes)


def are_wald(tests: Iterable[ChiSquaredTest]) -> bool:
    """Tell whether all the tests rest on a covariance, and none on the limits for few events."""
    return all(test.name.startswith("Wald") for test in tests)
