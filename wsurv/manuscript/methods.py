"""The methods section: what was run, with marked places for what only the author knows.

It follows the items on methods of the STROBE and TARGET reporting guidelines.
"""

import platform
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import numpy as np

from wsurv._version import __version__
from wsurv.estimators.methods import Method
from wsurv.estimators.variances import Variance
from wsurv.inference.checks import Assumption
from wsurv.inference.intervals.wald import e_values
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.quantities import Quantity, measures_of
from wsurv.inference.record import OutcomeFit, method_of
from wsurv.inference.wording import confidence
from wsurv.inputs import Step
from wsurv.manuscript import methods_of_weighting as weighting
from wsurv.manuscript import phrases, target_trial
from wsurv.manuscript.arguments import sample_of
from wsurv.manuscript.differences import changes, name_of
from wsurv.manuscript.draft import Draft, Sentence, paragraphs
from wsurv.manuscript.effects import EQUALITY, FEW_EVENTS, PROPORTIONALITY
from wsurv.manuscript.phrases import joined, quoted, sentence_case
from wsurv.manuscript.study import Study
from wsurv.rendering.blocks import Paragraph, Placeholder
from wsurv.results.tables.flow import NEVER_AT_RISK

# What the test of each assumption asked.
_TESTS = {
    Assumption.CENSORING: "censoring depended on the covariates",
    Assumption.ENTRY: "the time of entry was related to the covariates or the hazard",
}


def methods(study: Study, draft: Draft, *, tabled: bool) -> list[Paragraph]:
    """Describe what the `draft` holds. `tabled` is whether Table 1 lists the confounders."""
    return paragraphs(
        *_design(study),
        weighting.for_treatment(study, tabled),
        weighting.over_follow_up(study),
        _estimators(study, draft),
        [*_inference(study, draft), *_pooling(study, draft)],
        [*weighting.assumptions(study), *_tested(draft), *_e_value(draft)],
        [*_subgroups(study), *_sensitivity(study), *_relaxed(study)],
        [_software(study)],
    )


def _design(study: Study) -> list[list[Sentence]]:
    """Return the paragraphs on who was studied, in which arms, and for how long."""
    if (copies := study.sample.copies) is None:
        return [[*_subjects(study), *_arms(study), *_sampling(study), *_follow_up(study)]]
    setting = Placeholder("Give the causal question, the data source, setting and dates.")
    return [
        [setting, *target_trial.eligibility(study, copies), *_left_out(study), *_sampling(study)],
        list(target_trial.protocol(study, copies)),
        list(_follow_up(study)),
    ]


def _subjects(study: Study) -> Iterator[Sentence]:
    design = "design, any target trial that it emulates, the data source"
    if study.randomized:
        design = "design of the trial, its registration"
    yield Placeholder(f"Give the {design}, setting and dates.")
    yield from _left_out(study)


def _left_out(study: Study) -> Iterator[Sentence]:
    left_out, copies = study.flow.left_out, study.flow.copies_left_out
    yield Placeholder("Give the eligibility criteria, and say how the study size came about.")
    if left_out.get(Step.SUBSET):
        yield "The analysis was restricted to a subset of the data."
        yield Placeholder("Say which subset.")
    when = " after imputation" if study.imputations > 1 else ""
    for who, counts in ((study.people, left_out), (study.sample.noun, copies)):
        if counts.get(Step.ZERO_WEIGHT):
            yield f"{sentence_case(who)} with a weight of zero were left out."
        if counts.get(Step.MISSING):
            yield f"{sentence_case(who)} with a missing value{when} were left out."


def _arms(study: Study) -> Iterator[Sentence]:
    arms = study.quoted
    assigned, how = "classified at baseline", "say how subjects came to be in it and if they stayed"
    if study.randomized:
        assigned, how = "randomised", "describe the randomisation, its concealment and any blinding"
    yield f"We compared {joined(arms[1:])} with {arms[0]}, as {assigned}."
    yield Placeholder(f"Define each arm, and {how}.")


def _sampling(study: Study) -> Iterator[str]:
    if study.sample.sampling_weights is not None:
        yield "All estimates of risks and effects used the sampling weights."


def _follow_up(study: Study) -> Iterator[Sentence]:
    sample = study.sample
    if len(sample.causes) > 1:
        causes = [study.event(cause) for cause in sample.unlabelled.causes]
        yield f"The outcomes were {joined(causes)}, which were competing events."
        if len(study.causes) < len(causes):
            yield f"We report on {joined(list(map(study.event_of, study.causes)))}."
    elif sample.causes or sample.labels.outcome:
        yield f"The outcome was the time to {study.event_of(study.causes[0])}."
    else:
        yield Placeholder(f"Name the outcome, which the analysis has as {sample.outcome_name}.")
    zero = "Define time zero, and say" if sample.copies is None or sample.grace else "Say"
    yield Placeholder(f"{zero} how outcomes were found and when follow-up ended.")
    if sample.start is not None:
        yield f"Follow-up began at {study.when(sample.start)}, in those still free of an event."
    if study.has_late_entry:
        yield "Subjects were at risk only from their own time of entry (left truncation)."
        if sample.start is None and sample.first_time > 0:
            yield f"Risks are of those who reached {study.when(sample.first_time)}."
    if sample.horizon is not None:
        yield f"Follow-up was cut off at {study.when(sample.horizon)}."
    if study.flow.left_out.get(NEVER_AT_RISK) and study.record.uncapped.propensity is not None:
        yield (
            f"{sentence_case(sample.noun)} who were never at risk in this period counted only "
            "towards the weights."
        )


def _estimators(study: Study, draft: Draft) -> Iterator[str]:
    record, competing = study.record, bool(study.sample.causes)
    weighted = "weighted " if study.is_weighted else ""
    if record.method.has_hazard_models:
        yield f"Risks were estimated by {record.method.beyond_weighting}."
        for note in record.notes:
            if note.code in ("hazard_terms", "hazard_weights"):
                yield note.text(study.sample)
    elif competing:
        yield f"Cumulative incidence came from the {weighted}Aalen-Johansen estimator."
        yield "Its contrasts are total effects, which include any effect on the competing events."
    else:
        yield f"Risks were one minus the {weighted}Kaplan-Meier estimate{_augmented(record)}."
    for measure in measures_of(None):
        if measure in draft.computed and measure.definition:
            name = sentence_case(measure.full_name or measure.name)
            period = study.period(study.sample, Quantity(measure, study.last_time))
            yield f"{name} was {measure.definition} {period}."
    yield from dict.fromkeys(
        f"The {'marginal ' if study.is_adjusted else ''}"
        f"{study.title(sample_of(x), *study.headlines(x), event=False)} came from a {weighted}"
        f"{'Fine-Gray' if sample_of(x).hazard == 'subdistribution' else 'Cox'} model with the arm "
        f"as its only term and Breslow's method for ties{_augmented(x.records[0])}."
        for x in study.hazard_ratios
    )
    if EQUALITY in draft.computed:
        test = f"Gray's {weighted}test" if competing else f"a {weighted}log-rank test"
        if not record.method.is_general:
            test = "a log-rank test formed from those estimates"
        yield f"Whole curves were compared by {test}."
    if PROPORTIONALITY in draft.computed:
        yield (
            "Proportional hazards were checked by a score test for a trend over time, on the "
            "Kaplan-Meier scale."
        )


def _augmented(record: OutcomeFit) -> str:
    return "" if record.method.is_general else f", {record.method.beyond_weighting}"


def _inference(study: Study, draft: Draft) -> Iterator[str]:
    record, sample = study.record, study.sample
    yield f"Standard errors came from {_variance(study, record)}."
    for key, ratio in {_estimator(x): x for x in study.hazard_ratios}.items():
        if key != _estimator(study.curves):
            yield f"Those of a hazard ratio came from {_variance(study, ratio.records[0])}."
    design = []
    if sample.copies is not None:
        design.append(f"dependence among the {sample.noun} of one person")
    if sample.has_clusters and sample.sampling_groups.max() + 1 < sample.n_people:
        clusters = mean_count(x.sample.cluster.max() + 1 for x in study.curves.records)
        design.append(f"dependence within {clusters:,} clusters")
    if sample.strata is not None:
        design.append(f"sampling within {len(np.unique(sample.strata.stratum)):,} strata")
    if design:
        yield f"They allowed for {' and for '.join(design)}."
    df = record.cluster_correction.overall.df
    if record.cluster_correction.follows_design:
        yield f"Limits and tests used Student's t with the design's {df:,.0f} degrees of freedom."
    elif np.isfinite(df):
        few = "clusters were few or unequal"
        few = few if sample.has_clusters else "people in an arm were few or counted unequally"
        yield (
            f"As the {few}, limits and tests used a correction for bias and "
            "Student's t with Satterthwaite's degrees of freedom."
        )
    several = ", not adjusted for the number of comparisons" if len(study.arms) > 2 else ""
    yield (
        f"Intervals are two-sided {confidence(study.alpha)} confidence intervals (CI), on the "
        f"log-log scale for risks and the log scale for ratios{several}."
    )
    if FEW_EVENTS in draft.computed:
        yield (
            "Where an arm had few events or few survivors, limits and P values came from "
            "approximations to binomial and Poisson limits instead."
        )


def _estimator(results: Any) -> tuple[Method, Variance]:
    return method_of(results.records), results.records[0].variance


def _variance(study: Study, record: OutcomeFit) -> str:
    method, variance = record.method, record.variance
    if not (method.is_general or method.has_hazard_models):
        return "the influence function of the augmented estimator"
    formula, weights = phrases.APPROACHES[variance.approach]
    formula += " with an HC3 correction for leverage" if variance.hc3 else ""
    if method.has_hazard_models and variance.allows_for_fit:
        weights = "allows for the estimation of the models"
    return f"{formula}, which {weights}" if study.is_weighted else formula


def _pooling(study: Study, draft: Draft) -> Iterator[Sentence]:
    if study.imputations == 1:
        return
    yield Placeholder("Describe the imputation model and its software.")
    yield (
        f"The whole analysis was run on each of {study.imputations} imputed data sets. Estimates "
        "were combined by Rubin's rules, on the scale of their intervals, with Barnard and "
        "Rubin's degrees of freedom."
    )
    if draft.computed & {EQUALITY, PROPORTIONALITY} or study.subgroups:
        yield "Chi-squared tests were combined by the D2 rule of Li, Meng, Raghunathan and Rubin."


def _tested(draft: Draft) -> Iterator[str]:
    if asked := [text for tested, text in _TESTS.items() if tested in draft.computed]:
        yield f"Score tests within each arm asked whether {joined(asked)}."


def _e_value(draft: Draft) -> Iterator[str]:
    if e_values in draft.computed:
        yield (
            "The E-value is the risk ratio that an unmeasured confounder would need, with both the "
            "treatment and the outcome, to explain an estimate away, or to move its nearer "
            "confidence limit to 1."
        )


def _subgroups(study: Study) -> Iterator[Sentence]:
    if not study.subgroups:
        return
    for groups in study.subgroups:
        variables = joined(list(map(groups.variable_in_words, groups.splits[0].levels)))
        name = study.name(sample_of(groups), groups.quantity)
        yield f"The {name} was estimated within levels of {variables}."
    records = [record for groups in study.subgroups for record in groups.records()]
    if any(record.propensity or record.sample.follow_up for record in records):
        yield "The weights were fitted again within each level."
    main = study.record.uncapped
    for method, count in Counter(record.method for record in records).items():
        if method != main.method:
            used = method.in_print or method.description
            yield f"Of the {len(records)} fits within levels, {count} used {used}."
    for record in {x.variance: x for x in records if x.variance != main.variance}.values():
        yield f"Standard errors in subgroups came from {_variance(study, record)}."
    ratios = any(groups.quantity.is_ratio for groups in study.subgroups)
    scale = ", on the log scale for a ratio" if ratios else ""
    yield (
        f"The test of interaction was a Wald test of an equal effect in all levels{scale}, and "
        "was not adjusted for the number of variables."
    )
    yield Placeholder("Say whether the subgroups were chosen in advance.")


def _sensitivity(study: Study) -> Iterator[Sentence]:
    # Curves and a hazard ratio that were changed alike are one item.
    described: dict[str, None] = {}
    asked = []
    for name, other in study.sensitivity:
        found, called = changes(study, other), name_of(study, name, other)
        details = ", ".join(found.words)
        if found.need_the_author:
            asked.append(f"Say how the analysis {quoted(called)} differs from the main one.")
            name = called
        described[f"{name}: {details}" if name and details else name or details] = None
    items = list(described)
    if len(items) > 1:
        items = [f"({n}) {text}" for n, text in enumerate(items, 1)]
    if items:
        yield f"For sensitivity analysis we made these changes: {'; '.join(items)}."
    yield from map(Placeholder, dict.fromkeys(asked))
    made = [x for _, other in study.sensitivity if (x := other.records[0].sensitivity)]
    if any(change.bounds for change in made):
        yield (
            "After trimming, the weights were fitted again, and standard errors took the "
            f"{study.sample.noun} kept as given."
        )
    if any(change.quantile for change in made):
        yield "After truncation, standard errors took the weights as fixed."


def _relaxed(study: Study) -> Iterator[str]:
    """Explain the weights of further analyses that balance less than exactly, if they are new."""
    records = [record for groups in study.subgroups for record in groups.records()]
    records += [record for _, other in study.sensitivity for record in other.records]
    relaxed: list[Any] = [x.uncapped.propensity for x in records if x.uncapped.method.relaxes]
    if relaxed and not study.record.uncapped.method.relaxes:
        forced = all(score.record.estimate.automatic for score in relaxed)
        why = " They were used where exact calibration had no solution." if forced else ""
        yield f"Relaxed weights have a ridge penalty, and balance means approximately.{why}"
    prognostic = any(x.weighting.prognosis for x in records)
    if prognostic and study.record.weighting.prognosis is None:
        yield (
            "Calibration on a prognostic score is wsurv's own method. It uses the outcome to fit "
            "the score, balances the score almost exactly, and balances the terms only loosely."
        )


def _software(study: Study) -> str:
    names = ["NumPy", "SciPy", "pandas", "patsy", "statsmodels", "Matplotlib"]
    results = [*study.fits, *(other for _, other in study.sensitivity)]
    if any(one.records[0].uncapped.lassos for one in results):
        names.append("Numba")
    libraries = joined([f"{name} {version(name)}" for name in names])
    return f"We used wsurv {__version__} on Python {platform.python_version()}, with {libraries}."
