"""The results of a hazard ratio model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Ints, Seed
from wsurv.core.notes import Note, distinct, warn
from wsurv.core.options import Arguments, Returned, suggests_keywords
from wsurv.core.sample import Sample
from wsurv.core.statsmodels_names import OF_HAZARD_RATIOS
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries
from wsurv.estimators.hazard_ratio.estimates import Theta
from wsurv.exceptions import DataError
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.estimates import Estimates
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.pooling import joint_tests, rubin
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.restrictions import Restrictions, combination, in_order_of, states_restrictions
from wsurv.inference.sources import source_of
from wsurv.inference.wording import ANSWERS, confidence
from wsurv.rendering import figures
from wsurv.rendering.summary import Summary
from wsurv.results.bootstrap import BootstrapResults, Scale, bootstrap_quantities
from wsurv.results.diagnostics import proportional_hazards
from wsurv.results.labels import arm_style
from wsurv.results.outcome import OutcomeResults, fallback_notes
from wsurv.results.plots import axis_end
from wsurv.results.tables.flow import by_person

# Below this risk by the end of follow-up, a hazard ratio stands in for a risk ratio.
_RARE = 0.15


def _warns_of_flat_list(test: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make ``wald_test([0, 1])`` warn that it tests null values, and not a contrast.

    The same list passed as ``value=`` is unambiguous, and only a decorator can tell the two apart.
    """

    @functools.wraps(test)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        outcome = test(*args, **kwargs)
        given: Any = args[1] if len(args) > 1 else 0
        if not states_restrictions(given) and np.ndim(given):
            finding = (
                "This tests that params equal {x}. statsmodels reads such a list as a contrast."
            )
            advice = (
                "For the contrast write wald_test([{x}]), and for this test wald_test(value={x})."
            )
            warn(Note("flat_list", finding, advice, x=np.array(given).tolist()))
        return outcome

    return checked


class HazardRatioResults(OutcomeResults):
    """The log hazard ratio theta of treated against control, with its inference.

    With several arms there is a theta for each arm against the reference, from one Cox model.

    Notes
    -----
    theta solves the weighted Breslow-Peto equation. If the ratio of the arms' hazard
    probabilities is constant, it is the log of that ratio. Otherwise it is an average over
    follow-up, which depends on the censoring as well.

    With under 20 effective events in an arm, or few clusters, limits and p-values allow for that,
    and no longer follow from `bse` alone. If an arm has no events, theta is infinite and has one
    finite limit.
    """

    _instead = OF_HAZARD_RATIOS

    def __init__(
        self, record: OutcomeFit, theta: Theta, series: Sequence[AugmentedSeries] = ()
    ) -> None:
        super().__init__(replace(record, theta=theta, series=tuple(series)))

    @property
    def _thetas(self) -> Estimates:
        """The estimates of each arm against the reference, without giving their warnings."""
        return source_of(self.records).estimates(Quantity.hazard_ratio(self._sample))

    def _headline(self) -> tuple[str, pd.DataFrame]:
        table = self.hazard_ratio()[["estimate", "lower", "upper", "pvalue"]]
        return f"Hazard ratio for {self._sample.outcome_name}, with its 95% interval", table

    def _by_effect(self, values: Any) -> pd.Series:
        return pd.Series(np.ravel(values), self.model.exog_names)

    def _table(self, estimates: Estimates, alpha: float) -> pd.DataFrame:
        parts = estimates.columns(alpha, pvalues=True, log=True)
        return wald.stacked(parts, {}, {}).set_axis(self.model.exog_names)

    @property
    def params(self) -> pd.Series:
        """theta, the log hazard ratio."""
        return self._by_effect(self._thetas.estimate)

    @property
    def bse(self) -> pd.Series:
        """The standard error of theta."""
        return self._by_effect(self._thetas.se)

    @property
    def tvalues(self) -> pd.Series:
        """theta over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of theta = 0."""
        return self._by_effect(self._thetas.pvalues())

    @property
    def influence(self) -> pd.Series | pd.DataFrame:
        """Each subject's influence on theta: ``bse**2 == sum(influence**2) / nobs**2``.

        With clusters, sum the values within each cluster before squaring. With several arms
        there is a column for each entry of `params`. A target trial has a row for each person,
        which sums their copies.
        """
        self._require_influence()
        values = self.nobs * self.record.thetas.influence(Pairs.of(self._sample).codes)
        table = by_person(self._sample, values, self.model.exog_names)
        return table if self._sample.n_arms > 2 else table.iloc[:, 0].rename("influence")

    @suggests_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the interval of the log hazard ratio.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1 as in statsmodels.
        """
        (estimates,) = self.estimates(Quantity.hazard_ratio(self._sample))
        return self._table(estimates, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    @suggests_keywords
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`."""
        names = self.model.exog_names
        return pd.DataFrame(self._thetas.covariance()[0], names, names)

    @suggests_keywords
    def hazard_ratio(
        self, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the hazard ratio, ``exp(theta)``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        pairs : "all" or list of (arm, reference), optional
            The arms to compare. The default is every other arm against the reference.
        simultaneous : bool
            Whether the limits and p-values hold for all the pairs at once.

        Returns
        -------
        DataFrame
            ``estimate``, ``se`` (of the log), ``lower``, ``upper`` and ``pvalue``. Several arms
            add ``arm``, and `pairs` also ``reference``.

        Examples
        --------
        >>> import wsurv
        >>> fit = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... ).fit()
        >>> fit.hazard_ratio().round(2)
              estimate    se  lower  upper  pvalue
        qsmk      0.97  0.11   0.78   1.19    0.75
        """
        chosen = Pairs.of(self._sample, pairs, simultaneous)
        index = chosen.names(self._sample, "ratio") if chosen.chosen else self.model.exog_names
        return self.table_of(Quantity.hazard_ratio(self._sample, chosen), alpha).set_axis(index)

    @suggests_keywords
    @_warns_of_flat_list
    def wald_test(self, value: Any = 0, *, r_matrix: Any = None) -> ChiSquaredTest:
        """Test that theta, the log hazard ratio, has a given value or meets some restrictions.

        Parameters
        ----------
        value : float, array_like or str
            A number or a flat list is the null value of all of `params`. statsmodels would read
            the list as a contrast, so it warns unless it is passed as ``value=``. Text, a matrix
            with two dimensions or a tuple (matrix, values) is read as `r_matrix`.
        r_matrix : str, array_like or tuple, optional
            Restrictions as in `t_test`, which are tested together.

        Returns
        -------
        ChiSquaredTest
        """
        size = self._sample.n_arms - 1
        if r_matrix is not None and not np.array_equal(value, 0):
            message = "Pass value= or r_matrix=, not both. For R theta = q, pass r_matrix=(R, q)."
            raise DataError(message).coded("bad_restriction")
        if r_matrix is not None or states_restrictions(value):
            given = self._restrictions(value if r_matrix is None else r_matrix)
            (matrix, null), name = given.independent(), f"test of {', '.join(given.texts)}"
        else:
            values = np.atleast_1d(in_order_of(self.model.exog_names, value))
            numeric = values.dtype.kind in "biuf" and values.shape in ((1,), (size,))
            if not numeric or not np.isfinite(values).all():
                each = f", or {size} of them" if size > 1 else ""
                message = f"value={value!r} must be a finite number{each}, on the log scale."
                raise DataError(message).coded("bad_option")
            name = f"test of theta = {', '.join(f'{float(x):g}' for x in values)}"
            name += " for all arms" if size > 1 else ""
            matrix, null = np.eye(size), np.broadcast_to(values.astype(float), size)
        tests = self._each(lambda record: record.thetas.test(matrix, null, name))
        if len(tests) > 1 and len(matrix) == 1:
            (pvalue,) = combination(self.records, matrix[0]).pvalues(matrix @ null)
            return joint_tests.of_one(tests[0].name, pvalue.item())
        return joint_tests.of_wald_tests(tests)

    @suggests_keywords
    def t_test(self, r_matrix: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate and test linear combinations of `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: text in the names of `params`, such as ``"a = b, b = 0.1"``; a vector
            or matrix R with a column for each of them, to test ``R @ params = 0``; or a tuple
            (R, q), to test ``R @ params = q``.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            By ``restriction``: the ``estimate`` of its left side on the log scale, with ``se``,
            ``lower`` and ``upper``, and the ``pvalue`` of its right side.

        Notes
        -----
        A contrast of two arms has the limits and p-value of `hazard_ratio`, which allow for few
        events, few clusters and imputation. Other combinations take theirs from such pairs, and
        have none if one of their arms has no events.

        Examples
        --------
        >>> import wsurv
        >>> fit = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ exercise", wsurv.datasets.load_nhefs(),
        ...     confounders="age + sex", reference=0,
        ... ).fit()
        >>> fit.t_test("exercise[T.1] = exercise[T.2]")["pvalue"].round(3).item()
        0.057
        """
        given, parts = self._restrictions(r_matrix), []
        notes: list[Note] = []
        for row, value in zip(given.matrix, given.values, strict=True):
            estimates = combination(self.records, row)
            notes += estimates.wide_limits()
            (columns,), (pvalue,) = estimates.columns(alpha, log=True), estimates.pvalues(value)
            parts.append(columns | {"pvalue": pvalue})
        self._warn(distinct(notes))
        table = wald.stacked(parts, {"restriction": given.texts}, {}).set_index("restriction")
        return table.rename_axis(columns=wald.LOG_HAZARD_RATIO)

    def _restrictions(self, given: Any) -> Restrictions:
        return Restrictions.read(given, self.model.exog_names, self._sample)

    def proportional_hazards_test(self, transform: str = "km") -> ChiSquaredTest:
        """Test that the hazard ratio is constant, against a trend over time.

        Parameters
        ----------
        transform : {"km", "identity", "log"}
            The scale of time on which the log hazard ratio would be a line. ``"km"``, the share of
            all arms that has had the event, keeps a few late events from deciding the test.

        Returns
        -------
        ChiSquaredTest

        Notes
        -----
        This is the score test of R's ``cox.zph``, with the fit's weights and its own variance.
        With several arms it covers all of them. It can miss a ratio that rises and falls again:
        see `plot_hazard_ratio`. If it rejects, theta is an average over follow-up.
        """
        test = proportional_hazards.proportional_hazards_test
        return joint_tests.of_tests(self._each(lambda record: test(record, transform)))

    def plot_hazard_ratio(
        self,
        alpha: float = 0.05,
        *,
        span: float | None = None,
        until: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the hazard ratio over time on a log axis, beside the constant one.

        Parameters
        ----------
        alpha : float
            The level of the pointwise intervals, which use the fit's own variance.
        span : float, optional
            The share of all events that each point is smoothed over. The default is 0.4, or more
            if events are few. The line has a gap where an arm has under 5 effective events.
        until : float, optional
            As in `SurvivalCurvesResults.plot`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        theta = self._thetas.estimate.ravel()
        until = axis_end(self.records, until)
        return proportional_hazards.plot_over_time(self.records, theta, span, alpha, ax, until)

    def compare_variances(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return theta, the log hazard ratio, under each variance that applies.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            By ``cov_type``: ``estimate``, ``se``, ``lower``, ``upper``, ``pvalue``, and what the
            variance ``assumes``. Several arms add ``arm``.
        """
        self._warn(self._thetas.wide_limits())
        keys, tables = Pairs.of(self._sample).keys(self._sample), []
        for variance, results in self._under_each_variance().items():
            parts = results._thetas.columns(alpha, pvalues=True, log=True)
            table = wald.stacked(parts, keys, {})
            tables.append(table.assign(cov_type=variance.name, assumes=variance.assumes))
        table = pd.concat(tables).set_index("cov_type")
        return table.rename_axis(columns=wald.LOG_HAZARD_RATIO)

    def e_value(self, alpha: float = 0.05, *, rare: bool | None = None) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain the hazard ratio away.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        rare : bool, optional
            A rare outcome's hazard ratio is read as a risk ratio. Otherwise it is converted by
            ``(1 - 0.5**sqrt(HR)) / (1 - 0.5**sqrt(1 / HR))`` (VanderWeele and Ding). By default
            the outcome is rare if every arm's risk stays below 15%.

        Returns
        -------
        DataFrame
            The ``risk_ratio``, its ``e_value``, ``e_value_limit`` for the limit of the interval
            that is nearest to 1, and ``rare``.
        """
        if rare is None:
            rare = all(1 - arm.survival[-1] < _RARE for x in self.records for arm in x.risk.arms)
        ratios = self.hazard_ratio(alpha)[["estimate", "lower", "upper"]]
        if not rare:
            ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
        return wald.e_values(ratios).assign(rare=bool(rare))

    def linear_fallbacks(self) -> pd.DataFrame:
        """List the ``model``, ``arm`` and ``time`` of logistic outcome models that had no fit.

        Linear ones stand in for them.
        """
        return self._fallbacks(_steps(self.record))

    @suggests_keywords
    def bootstrap(
        self, reps: int, *, rng: Seed = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> BootstrapResults:
        """Resample subjects or clusters, and refit every model on each resample.

        Parameters
        ----------
        reps : int
            The number of resamples.
        rng : int or Generator
            The result depends on this, but not on `n_jobs` or the joblib backend.
        n_jobs : int, optional
            The number of workers, as in joblib.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        BootstrapResults
            Of the log hazard ratio. ``table(scale="ratio")`` gives the hazard ratio.
        """
        index, theta = pd.Index(self.model.exog_names), [Quantity.hazard_ratio(self._sample)]
        scales = {
            "log": Scale(wald.LOG_HAZARD_RATIO, index, theta, log=True),
            "ratio": Scale("hazard ratio", index, theta),
        }
        events = self.record.effective_events(self.record.risk.last_shared_step)
        return bootstrap_quantities(self.record, scales, (reps, rng, n_jobs, progress), events)

    def _missing_information(self) -> pd.DataFrame:
        parts = rubin.information(self._thetas)
        return wald.stacked(parts, {}, {}).set_axis(self.model.exog_names)

    @suggests_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit, with theta, the hazard ratio and the variances side by side.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Pooled results show the missing information in place of the variances.
        """
        (estimates,) = self.estimates(Quantity.hazard_ratio(sample := self._sample))
        table, title = self._table(estimates, alpha), "Hazard ratio"
        notes: list[Note | str] = [*self.notes_of(lambda x: fallback_notes(x, _steps(x)))]
        if sample.n_arms > 2:
            notes.insert(0, f"{self.wald_test()}.")
        if sample.hazard is not None and sample.of_cause is not None:
            kind = sample.hazard.replace("_", "-").capitalize()
            title = f"{kind} hazard ratio of the cause {sample.cause_label(sample.of_cause)}"
            notes.insert(0, ANSWERS[sample.hazard])
        ratio = wald.exponentiated(table)[["estimate", "lower", "upper"]]
        if len(self.records) == 1:
            tables = self._statsmodels_tables(estimates, table, ratio, alpha)
        else:
            tables = {
                f"Log hazard ratio (theta), with its {confidence(alpha)} interval": table,
                "Hazard ratio": ratio,
                "Missing information on theta": self._missing_information(),
            }
        return self._summary(title, "Breslow", tables, notes)

    def _statsmodels_tables(
        self, estimates: Estimates, table: pd.DataFrame, ratio: pd.DataFrame, alpha: float
    ) -> dict[str, pd.DataFrame]:
        """Lay out one fit's theta and hazard ratio under statsmodels' names, with the variances."""
        limits = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        names = {"estimate": "coef", "se": "std err", "z": "z", "pvalue": "P>|z|", **limits}
        z = np.sign(table["estimate"]) * np.ravel([x.z() for x in estimates.intervals])
        few = any(map(self.record.thetas.counts, Pairs.of(self._sample).codes))
        caption = f"with the {'few-event' if few else 'Wald'} test of theta = 0"
        tables = {
            f"Log hazard ratio (theta), {caption}": (
                table.assign(z=z)[list(names)].rename(columns=names)
            ),
            "Hazard ratio": ratio.rename(columns={"estimate": "exp(coef)", **limits}),
        }
        if len(self.record.variances) > 1:
            variances = self.compare_variances(alpha)
            if "arm" in variances:
                variances = variances.set_index("arm", append=True)
            variances = variances[["se", "pvalue", "assumes"]]
            tables["Variances of theta side by side"] = variances.rename(columns=names)
        return tables

    def plot_variances(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw the hazard ratio's interval under each variance.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_hazard_ratios(self.compare_variances(alpha), self._sample, alpha, ax)


def plot_hazard_ratios(thetas: pd.DataFrame, sample: Sample, alpha: float, ax: Any) -> Any:
    label = f"Hazard ratio ({confidence(alpha)} interval)"
    ratios = wald.exponentiated(thetas)
    return figures.forest(ratios, value_label=label, ax=ax, **arm_style(sample))


def _steps(record: OutcomeFit) -> Ints:
    return np.arange(record.risk.last_shared_step + 1)
