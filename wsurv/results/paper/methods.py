"""The methods section: what was run, and nothing else."""

import platform
import re
from collections.abc import Iterator
from importlib.metadata import version

from wsurv._version import __version__
from wsurv.results.paper import further, weighting, words
from wsurv.results.paper.effects import EQUALITY, MEANS, PROPORTIONALITY, Findings
from wsurv.results.paper.sheet import joined, within_sentence
from wsurv.results.paper.study import Study, record_of
from wsurv.results.record import OutcomeFit

# A method as the notes of subgroups count it: "cal_lin in 6".
_COUNTED_METHOD = re.compile(rf"\b({'|'.join(words.METHODS)})(?= in \d)")


def paragraphs(study: Study, found: Findings, *, tabled: bool) -> list[str]:
    """`tabled` is whether Table 1 lists the confounders."""
    parts = [
        [*_design(study), *weighting.sentences(study, tabled)],
        [*_estimators(study, found), *_inference(study, found), *_pooling(study, found)],
        [*dict.fromkeys(_subgroups(study)), *_sensitivity(study)],
        [_software(study)],
    ]
    return [" ".join(sentences) for sentences in parts if sentences]


def _design(study: Study) -> Iterator[str]:
    sample, arms = study.sample, study.arms
    treatment = sample.treatment_name if sample.arms_heading != "arm" else "treatment"
    yield f"We compared {joined(arms[1:])} with {arms[0]}, by {treatment} at baseline."
    if len(sample.causes) > 1:
        yield f"The outcomes were {joined(list(map(study.event, study.causes)))}, which competed."
    elif sample.causes or sample.labels.outcome:
        yield f"The outcome was the time to {study.event(study.causes[0])}."
    else:
        yield f"The outcome was {sample.outcome_name}."
    if sample.start is not None:
        yield f"Follow-up began at {study.when(sample.start)}, in those still free of an event."
    if sample.entry is not None and any(
        sample.entry[sample.entry < sample.time] > sample.first_time
    ):
        yield "Subjects were at risk only from their own time of entry (left truncation)."
        if sample.start is None and sample.first_time > 0:
            yield f"Risks are of those who reached {study.when(sample.first_time)}."
    if sample.horizon is not None:
        yield f"Follow-up was cut off at {study.when(sample.horizon)}."
    if missing := sample.dropped.get("missing values"):
        yield f"Subjects with a missing value (n\xa0=\xa0{missing:,}) were left out."
    if sample.sampling_weights is not None:
        yield "All estimates used the sampling weights."


def _estimators(study: Study, found: Findings) -> Iterator[str]:
    record, competing = study.record, bool(study.sample.causes)
    weighted = "weighted " * (study.is_weighted or study.sample.sampling_weights is not None)
    if record.method in words.WITH_HAZARD_MODELS:
        yield f"Risks were estimated by {words.WITH_HAZARD_MODELS[record.method]}."
        own = (x for x in map(str, record.notes) if x.startswith(("Terms of", "Hazard models")))
        yield from map(study.in_own_words, own)
    elif competing:
        yield f"Cumulative incidence came from the {weighted}Aalen-Johansen estimator."
    else:
        yield f"Risks were one minus the {weighted}Kaplan-Meier estimate{_augmented(record)}."
    if MEANS in found.ran and found.horizon is not None:
        name = "Mean time lost" if competing else "Restricted mean survival time"
        curve = "cumulative incidence" if competing else "survival"
        yield f"{name} was the area under the {curve} curve up to {study.when(found.horizon)}."
    for ratio in study.hazard_ratios:
        model = "Fine-Gray" if record_of(ratio).sample.hazard == "subdistribution" else "Cox"
        of = f" of {study.event(study.cause_of(ratio))}" * competing
        yield (
            f"The {'marginal ' * study.is_weighted}{study.ratio_name(ratio).lower()}{of} came from "
            f"a {weighted}{model} model with treatment as its only term and Breslow's method for "
            f"ties{_augmented(record_of(ratio))}."
        )
    if EQUALITY in found.ran:
        test = f"Gray's {weighted}test" if competing else f"a {weighted}log-rank test"
        augmented = record.method in {*words.ESTIMATORS, *words.WITH_HAZARD_MODELS}
        test = "a log-rank test formed from those estimates" if augmented else test
        yield f"Whole curves were compared by {test}."
    if PROPORTIONALITY in found.ran:
        yield (
            "Proportional hazards were checked by a score test for a trend over time, on the "
            "Kaplan-Meier scale."
        )


def _augmented(record: OutcomeFit) -> str:
    return f", {words.ESTIMATORS[record.method]}" if record.method in words.ESTIMATORS else ""


def _inference(study: Study, found: Findings) -> Iterator[str]:
    record, cluster = study.record, study.sample.cluster
    yield f"Standard errors came from {_source(record)}."
    for source in dict.fromkeys(_source(record_of(ratio)) for ratio in study.hazard_ratios):
        if source != _source(record):
            yield f"Those of a hazard ratio came from {source}."
    if cluster is not None:
        yield f"They allowed for dependence within {cluster.max() + 1:,} clusters."
    if not record.references.overall.is_normal:
        yield (
            "As these were few, limits and tests used a correction for bias and Student's t with "
            "Satterthwaite's degrees of freedom."
        )
    several = ", not adjusted for the number of comparisons" * (len(study.arms) > 2)
    yield (
        f"Intervals are two-sided {100 * (1 - study.alpha):g}% confidence intervals, on the "
        f"log-log scale for risks and the log scale for ratios{several}."
    )
    if found.few_events:
        yield (
            "Where an arm had few events or few survivors, limits and P values came from "
            "approximations to binomial and Poisson limits instead."
        )


def _source(record: OutcomeFit) -> str:
    source = words.VARIANCES[record.cov_type][1]
    if record.method in words.WITH_HAZARD_MODELS:
        return source.replace("of the weights", "of all the models")
    if record.method in words.ESTIMATORS:
        return "the influence function of the augmented estimator"
    if record.method == "unweighted" and record.sample.sampling_weights is None:
        return re.split(r",? (?:that|which) ", source)[0]
    return source


def _pooling(study: Study, found: Findings) -> Iterator[str]:
    if study.imputations == 1:
        return
    yield (
        f"The whole analysis was run on each of {study.imputations} imputed data sets. Estimates "
        "were combined by Rubin's rules, on the scale of their intervals, with Barnard and "
        "Rubin's degrees of freedom."
    )
    if found.ran & {EQUALITY, PROPORTIONALITY} or study.subgroups:
        yield "Tests with no estimate were combined by the rule of Li, Meng, Raghunathan and Rubin."


def _subgroups(study: Study) -> Iterator[str]:
    for groups in study.subgroups:
        variables = joined(list(groups.interaction_test()["variable"].unique()))
        measure = within_sentence(further.measure_of(study, groups))
        yield f"The {measure} was estimated within levels of {variables}."
        usual = groups.overall is not None and groups.overall.cov_type == study.record.cov_type
        notes = [note for note in groups.notes if not (usual and note.startswith("Standard"))]
        for sentence in weighting.without_advice(notes):
            yield _COUNTED_METHOD.sub(lambda method: words.METHODS[method[0]], sentence)


def _sensitivity(study: Study) -> Iterator[str]:
    described: dict[str, None] = {}
    for name, other in study.sensitivity:
        details = ", ".join(further.changes(study, other))
        described[f"{name} ({details})" if name and details else name or details] = None
    if items := [text or "an analysis with the same options" for text in described]:
        numbered = [f"({n}) " * (len(items) > 1) + text for n, text in enumerate(items, 1)]
        yield f"For sensitivity analysis we made these changes: {'; '.join(numbered)}."
    changes = (record_of(other).sensitivity for _, other in study.sensitivity)
    if any(change and change.quantile is None for change in changes):
        yield (
            "After trimming, the weights were fitted again, and standard errors took the subjects "
            "kept as given."
        )


def _software(study: Study) -> str:
    results = [study.curves, *study.hazard_ratios, *(other for _, other in study.sensitivity)]
    lassos = any(record_of(one).lassos for one in results)
    names = ["NumPy", "SciPy", "pandas", "patsy", "statsmodels", *["Numba"] * lassos, "Matplotlib"]
    libraries = joined([f"{name} {version(name)}" for name in names])
    return f"We used wsurv {__version__} on Python {platform.python_version()}, with {libraries}."
