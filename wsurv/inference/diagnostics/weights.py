"""Checks of the weights: overlap, balance, the propensity model, and the variance."""

import itertools
import keyword
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from wsurv._typing import Floats
from wsurv.core.design import Design
from wsurv.core.notes import Note
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators.diagnostics.agreement import score_agreement
from wsurv.estimators.diagnostics.balance import (
    FALSE_ALARM,
    IMBALANCE,
    ShareGap,
    WeightedArms,
    effective_size,
    range_gaps,
)
from wsurv.estimators.variances import CALIBRATED_HC3, Approach, Variance
from wsurv.estimators.weights.extremes import AMPLE, beyond_overlap, fitted_terms, mean_leverage
from wsurv.estimators.weights.overlap import WIDE_GAP
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.glm.basis import Basis
from wsurv.inference.checks import (
    LEVEL,
    Check,
    failures,
    in_arm,
    in_arms,
    in_term,
    in_variance,
)
from wsurv.inference.diagnostics.balance import judged_rows, relative_differences

_FEWEST_SUBJECTS = 5
# An effective size under a tenth of an arm's subjects is a fault only if it is also under this.
_FEW = 30
_OF_A_SCORE = (
    "Add squares or splines of the strongest confounders. If that does not help, the arms overlap "
    "too little: use trimmed(), and report the narrower population."
)
_AFTER_LASSO = "A lasso leaves some imbalance: lower alpha, or call fit() on the terms that matter."

# The effective subjects that an arm needs, unless the variance is widened for leverage.
_FEWEST_EFFECTIVE = 15
# A variance that reads weights as counts passes if it gives this share of the right standard error.
_NEARLY_COUNTS = 0.95
# At most the share _BEYOND of an arm's weighted events may lie beyond the overlap. With n events,
# _BY_CHANCE / sqrt(n) is allowed if that is more, since the interval is then wide beside the bias.
_BEYOND, _BY_CHANCE = 0.2, 1.5


class WeightChecks:
    """The checks of one set of weights.

    The fit itself has already warned of the terms `unbalanced`, so `warnings` leaves those out.
    """

    def __init__(self, cohort: Cohort, weighting: Weighting, unbalanced: Sequence[str]) -> None:
        self._cohort, self._weighting, self._unbalanced = cohort, weighting, unbalanced
        # The confounders, if the weights were estimated from them.
        self._design = cohort.confounders if weighting.scores else None

    @cached_property
    def _balanced(self) -> Design | None:
        """What the weights were fitted to balance: any prognostic scores, or else the terms."""
        prognosis = self._weighting.prognosis
        return self._design and (prognosis.as_terms(self._cohort) if prognosis else self._design)

    @cached_property
    def _at_fit(self) -> tuple[list[ShareGap], list[Check]]:
        """What is quick enough for every fit: gaps past their threshold, and checks of weights."""
        arms = self._arms()
        gaps = [] if self._balanced is None else arms.share_gaps(self._balanced)
        checks = list(self._weights(arms))
        # A range of a term that one arm lacks usually shows in the check of distributions. But that
        # check sees only the prognostic scores here, so check the terms' ranges too.
        if self._weighting.prognosis and self._design and self._design.names:
            checks += self._positivity(self._design, arms)
        return [gap for gap in gaps if gap.excess > 1], checks

    @property
    def warnings(self) -> list[Note]:
        gaps, checks = self._at_fit
        gaps = [gap for gap in gaps if gap.term not in self._unbalanced]
        return failures([*self._distributions(gaps), *checks])

    @property
    def differing(self) -> tuple[str, ...]:
        """The terms whose distribution differs between the weighted arms, the worst first."""
        return tuple(gap.term for gap in self._at_fit[0])

    @cached_property
    def checks(self) -> list[Check]:
        """Every check that applies to these weights."""
        arms, design = self._arms(), self._design
        if design is None or not design.names:
            return [*self._means(), *self._weights(arms)]
        return [
            *self._positivity(design, arms),
            *self._means(),
            *self._distributions(arms.share_gaps(self._balanced or design, least=10)),
            *self.agreement,
            *self._weights(arms),
        ]

    def _arms(self) -> WeightedArms:
        return WeightedArms(self._weighting.rows, self._weighting.total, self._cohort.sampling)

    def _positivity(self, design: Design, arms: WeightedArms) -> Iterator[Check]:
        weighting = self._weighting
        target: Floats = weighting.case_weights * weighting.in_target
        if weighting.estimand == "ato":
            target = weighting.total
        for arm in weighting.reweighted:
            gap = max(range_gaps(design, arm, arms.rows[arm], target), key=lambda gap: gap.share)
            # An arm of m random subjects misses a share s with probability (1 - s) ** m.
            places = 2 * len(design.names) * len(weighting.reweighted)
            chance = 1 - (FALSE_ALARM / places) ** (1 / self._n_clusters(arms, arm))
            advice = Note(
                "range_not_covered",
                "{share:.0%} of the target population has {term:term} {side} {edge:g}, and nobody "
                "in the arm {arm:arm} does.",
                "Leave such {subjects} out with {subset}, and report the narrower population.",
                share=gap.share,
                term=gap.term,
                side=">" if gap.above else "<",
                edge=gap.edge,
                arm=arm,
            )
            yield Check("positivity", gap.share, max(WIDE_GAP, chance), in_term(gap.term), advice)

    def _n_clusters(self, arms: WeightedArms, arm: int) -> int:
        """Count an arm's clusters, or its subjects if there are none."""
        cluster, rows = self._cohort.cluster, arms.rows[arm]
        return len(rows if cluster is None else np.unique(cluster[rows]))

    def _means(self) -> Iterator[Check]:
        cohort = self._cohort
        if cohort.confounders is None or not cohort.confounders.names:
            return
        after = judged_rows(relative_differences(cohort, self._weighting), self._weighting)["after"]
        after = after.sort_values(ascending=False, kind="stable")
        names = tuple(str(name) for name in after.index[after > IMBALANCE])
        advice = Note(
            "means_differ",
            "The arms' means differ on {terms:terms}.",
            f"See balance(). {self._to_balance}",
            terms=names,
        )
        # Exact balance leaves rounding error, which no term should be named for.
        worst = round(float(after.iloc[0]), 8)
        yield Check("means", worst, IMBALANCE, in_term(after.index[0]) if worst else None, advice)

    @property
    def _to_balance(self) -> str:
        """The remedy for a difference in means."""
        weighting = self._weighting
        if not weighting.scores:
            return "This fit does not adjust for them."
        if weighting.prognosis is not None:
            return _OF_A_SCORE
        if fitted_terms(weighting) is None:
            return _AFTER_LASSO
        if weighting.probabilities is not None:
            return "Calibrated weights balance the means: pass confounders= and call a plain fit()."
        return (
            "Only the terms that are calibrated exactly are sure to balance: merge rare levels, or "
            "call fit() on fewer terms."
        )

    def _distributions(self, gaps: list[ShareGap]) -> Iterator[Check]:
        if not gaps:
            return
        gap = gaps[0]
        finding = (
            "The weighted arms differ in the distribution of {term:term}, by more than chance: "
            "{term:term} <= {cut} holds for {shares[0]:.0%} of the arm {arm:arm} and "
            "{shares[1]:.0%} of the arm {other:arm}, so confounding by it may remain."
        )
        if others := tuple(other.term for other in gaps[1:] if other.excess > 1):
            finding += " The arms also differ on {others:terms}."
        advice = Note(
            "distributions_differ",
            finding,
            self._to_match(gap),
            term=gap.term,
            cut=_plain_number(gap.below, gap.above),
            shares=gap.shares,
            arm=gap.arms[0],
            other=gap.arms[1],
            others=others,
        )
        yield Check("distributions", gap.difference, gap.threshold, in_term(gap.term), advice)

    def _to_match(self, gap: ShareGap) -> str:
        """The remedy for a difference in distribution, as a template for its note."""
        if self._weighting.prognosis is not None:
            return _OF_A_SCORE
        is_column = gap.term.isidentifier() and not keyword.iskeyword(gap.term)
        for field, arm, share in zip(
            ("{arm:arm}", "{other:arm}"), gap.arms, gap.shares, strict=True
        ):
            # An arm that is the target population is not reweighted, so it needs no counterparts
            # for the others' subjects.
            if share in (0, 1) and arm in self._weighting.reweighted:
                lacking, kept = ("<=", ">") if share == 0 else (">", "<=")
                call = f'subset=data["{{term}}"] {kept} {{cut}}' if is_column else "{subset}"
                if is_column and self._cohort.copies is not None:
                    call = f'eligible="{{term}} {kept} {{cut}}" in SequentialTrials'
                return (
                    f"Nobody in the arm {field} has {{term:term}} {lacking} {{cut}}, which no "
                    f"weights can mend: leave such {{subjects}} out with {call}, and report the "
                    "narrower population."
                )
        # Do not advise a flexible form of a term that a lasso did not select.
        selections = [score.selected for score in self._weighting.scores.values()]
        if fitted_terms(self._weighting) is None or any(
            terms is not None and gap.term not in terms for terms in selections
        ):
            return _AFTER_LASSO
        if gap.two_valued:
            return self._to_balance
        term = "I({term} > {cut})" if is_column else "an indicator of that range"
        if all(0 < share < 1 for share in gap.shares):
            return f"Add {term} to the confounders, or a square or a spline of the variable."
        return f"Add {term} to the confounders."

    @cached_property
    def agreement(self) -> list[Check]:
        """For each pair of arms, the test that their calibrated scores agree."""
        cohort, design = self._cohort, self._design
        if design is None or (names := fitted_terms(self._weighting)) is None:
            return []
        basis = self._weighting.basis(self._weighting.pairs[0])
        # After a refit, each arm has terms of its own.
        if set(basis.design.names) != set(names):
            columns = np.flatnonzero([name in names for name in design.names])
            basis = Basis.of(design.select(columns), cohort.case_weights)
        pairs = list(itertools.combinations(range(len(self._weighting.rows)), 2))
        checks = []
        for pair in pairs:
            rows = np.flatnonzero(np.isin(cohort.arm, pair))
            treated = cohort.arm[rows] == pair[1]
            terms = (
                basis.design_operator if len(rows) == cohort.nobs else basis.design_operator[rows]
            )
            sampling = cohort.sampling.take(rows)
            test = score_agreement(terms, treated, cohort.case_weights[rows], sampling)
            place = {"arm": pair[0], "other": pair[1]}
            pvalue = np.nan if test is None else test.pvalue
            advice = Note(
                "scores_differ",
                "The scores calibrated for the arms {arm:arm} and {other:arm} differ by more than "
                "chance, so the propensity model lacks terms. In a large cohort the fault may be "
                "too small to matter.",
                "Add squares, splines or interactions; balance(terms) shows which are out of "
                "balance.",
                **place,
            )
            if test is None:
                finding = (
                    "No test can be made: the terms separate the arms {arm:arm} and {other:arm}."
                )
                advice = Note("scores_not_tested", finding, **place)
            level = LEVEL / len(pairs)
            checks.append(
                Check(
                    "scores agree",
                    pvalue,
                    level,
                    in_arms(*pair),
                    advice,
                    least=True,
                    is_pvalue=True,
                )
            )
        return checks

    def _weights(self, arms: WeightedArms) -> Iterator[Check]:
        for arm, (shares, size) in enumerate(zip(arms.shares, arms.sizes, strict=True)):
            place, count, largest = in_arm(arm), len(shares), float(shares.max())
            which = " of positive weight" if count < len(self._weighting.rows[arm]) else ""
            small = Note(
                "few_subjects",
                "The arm {arm:arm} has fewer than {fewest} {subjects}{which}. Standard errors "
                "need large samples, and may be far too small.",
                arm=arm,
                fewest=_FEWEST_SUBJECTS,
                which=which,
            )
            dominated = Note(
                "dominant_weights",
                "A few {subjects} dominate the arm {arm:arm}: one carries {largest:.0%} of its "
                "weight, and its {count:,} {subjects}{which} count as {size:,.1f}. The estimates "
                "rest on them.",
                "Look at the largest weights for errors in the data or a lack of overlap, and "
                "consider restricting the cohort or another estimand.",
                arm=arm,
                largest=largest,
                count=count,
                which=which,
                size=size,
            )
            # A weight of 15 times the average is common, so a small arm may have a larger share in
            # one subject.
            most = float(np.clip(15 / count, 0.1, 0.5)) if count >= _FEWEST_SUBJECTS else 1.0
            yield Check("largest weight", largest, most, place, dominated)
            yield Check("effective size", size, min(count / 10, _FEW), place, dominated, True)
            yield Check("subjects", count, _FEWEST_SUBJECTS, place, small, True)


def _plain_number(low: float, high: float) -> str:
    """Write a number from `low` up to but not including `high`, in few digits."""
    if len(short := f"{low:g}") <= 4 and float(short) == low:
        return short
    for digits in range(1, 17):
        if low <= (middle := float(f"{(low + high) / 2:.{digits}g}")) < high:
            return str(int(middle)) if middle.is_integer() and abs(middle) < 1e15 else repr(middle)
    return repr(low)


def variance_checks(
    weighting: Weighting, variance: Variance, offered: tuple[Variance, ...], *, quick: bool
) -> Iterator[Check]:
    """Check `variance`, of those `offered`. `quick` skips what is costly and likely to hold.

    Each threshold is about where the coverage of 95% intervals falls to 0.90 in simulations.
    """
    weights = [weighting.total[rows] for rows in weighting.rows]
    sizes = [effective_size(own) for own in weights]
    if variance.approach is Approach.COUNTS:
        share = np.sqrt(sum(1 / own.sum() for own in weights) / sum(1 / size for size in sizes))
        advice = Note(
            "weights_read_as_counts",
            'cov_type="{cov_type}" reads each weight as a count of identical subjects. Unless it '
            "is one, standard errors are too small, here about {share:.0%} of what the spread of "
            "the weights calls for.",
            "Fit again without cov_type.",
            cov_type=variance.name,
            share=share,
        )
        where, statistic = in_variance(variance), "share of the due standard error"
        yield Check(
            "variance", float(share), _NEARLY_COUNTS, where, advice, True, described=statistic
        )
    n_terms = len(fitted_terms(weighting) or ())
    if (most := variance.most_leverage) is None or not n_terms:
        return
    arm = min(weighting.reweighted, key=sizes.__getitem__)
    if quick and (variance.hc3 or sizes[arm] >= AMPLE * (n_terms + 1)):
        return
    leverage = mean_leverage(weighting)
    advice = Note(
        "narrow_variance",
        'Intervals from cov_type="{cov_type}" are likely to be too narrow: the arm {arm:arm} has '
        "{size:,.0f} effective {subjects} for {n_terms:,} term{n_terms:s}, and the mean leverage "
        "is {leverage:.2f}.",
        _remedy(weighting, offered),
        cov_type=variance.name,
        arm=arm,
        size=sizes[arm],
        n_terms=n_terms,
        leverage=leverage,
    )
    yield Check("leverage", min(leverage, 1.0), most, in_variance(variance), advice)
    fewest = 0 if variance.hc3 else _FEWEST_EFFECTIVE
    yield Check("variance", sizes[arm], fewest, in_arm(arm), advice, least=True)


def _remedy(weighting: Weighting, offered: tuple[Variance, ...]) -> str:
    if CALIBRATED_HC3 in offered:
        return 'Fit again with cov_type="calibrated_hc3", which allows for that.'
    if weighting.estimand == "ato":
        return "Use fewer terms, or bootstrap()."
    if weighting.probabilities is not None:
        return "Pass confounders= and call a plain fit(), whose variance allows for that."
    return 'Call fit("cal_lin", "calibrated_hc3"), which allows for that.'


def events_beyond_overlap(
    sample: Sample, weighting: Weighting, *, quick: bool, offers_ato: bool
) -> list[Check]:
    """Check how many of each arm's events are in subjects unlike anyone in another arm.

    The check needs a logistic model. With `quick` it is skipped where the fit's own scores put the
    share at no more than half of the threshold.
    """
    causes = [sample.of_cause]
    if sample.of_cause is None and len(sample.causes) > 1:
        causes = list(range(1, len(sample.causes) + 1))
    checks, advice = [], _beyond_overlap_advice(weighting, offers_ato)
    for pair in () if weighting.estimand == "ato" else weighting.pairs:
        rows = weighting.rows[pair[1]]
        marks = [sample.event if cause is None else sample.had(cause) for cause in causes]
        events = np.array([mark[rows] * weighting.total[rows] for mark in marks])
        counts, totals = np.count_nonzero(events, axis=1), events.sum(axis=1)
        thresholds = np.clip(_BY_CHANCE / np.sqrt(np.maximum(counts, 1)), _BEYOND, 1.0)
        if quick:
            by_own_score = events @ beyond_overlap(weighting, pair, logistic=False)
            if (by_own_score <= totals * thresholds / 2).all():
                continue
        beyond = beyond_overlap(weighting, pair, logistic=True)
        for at in np.flatnonzero(counts):
            share = min(float(events[at, beyond].sum() / totals[at]), 1.0)
            note = _beyond_overlap_note(pair, causes[at], share, advice)
            checks.append(
                Check("events beyond overlap", share, thresholds[at], in_arm(pair[1]), note)
            )
    return checks


def _beyond_overlap_advice(weighting: Weighting, offers_ato: bool) -> str:
    remedy, otherwise = "trimmed()", ""
    if weighting.prognosis is not None:
        remedy = 'estimand="ato" and a plain fit(), or trimmed()'
    elif offers_ato:
        remedy = 'estimand="ato" beside confounders=, or trimmed()'
        otherwise = ' To keep this population, method="cal_prognostic" is often less biased.'
    return (
        f"Estimate the effect where the arms overlap, with {remedy}, and report that population."
        f"{otherwise}"
    )


def _beyond_overlap_note(pair: Pair, cause: int | None, share: float, advice: str) -> Note:
    events = "events" if cause is None else "events of cause {cause:cause}"
    return Note(
        "events_beyond_the_overlap",
        f"Poor overlap: {{share:.0%}} of the weighted {events} in the arm {{arm:arm}} are in "
        "{subjects} whose propensity score lies beyond that of everyone in the arm {other:arm}. "
        "The data do not show the risk of such {subjects} in that arm, so the estimate may be "
        "biased and its interval too narrow.",
        advice,
        arm=pair[1],
        other=pair[0],
        cause=cause,
        share=share,
    )
