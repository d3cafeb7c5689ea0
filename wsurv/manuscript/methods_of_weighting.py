"""The sentences of the methods that say where the weights came from, and what they assume."""

from collections import Counter
from collections.abc import Iterable, Iterator

from wsurv.core.follow_up import ANY_CENSORING, LAPSE, Stopping, Timing
from wsurv.core.labels import without_levels
from wsurv.core.sample import Sample
from wsurv.estimators.weights.propensity import Loss
from wsurv.inference.record import OutcomeFit
from wsurv.inputs import confounder_names, source_of
from wsurv.manuscript.arguments import sample_of
from wsurv.manuscript.descriptives import censored_for
from wsurv.manuscript.draft import Sentence
from wsurv.manuscript.phrases import Quoting, counted, joined, sentence_case
from wsurv.manuscript.study import Study
from wsurv.manuscript.target_trial import clone_weights
from wsurv.rendering.blocks import Placeholder
from wsurv.results import sensitivity

_PAPER = (
    "Xu, Zhang, Gerhard and Tan, 2026, \u201cRe-examining and calibrating weighted survival "
    "analysis for causal inference\u201d, arXiv:2605.15702"
)
# Longer lists are counted and not written out: if a table has them, and if none does.
_MOST_TABLED, _MOST_NAMED = 12, 100


def terms_in_words(sample: Sample, names: Iterable[str]) -> list[str]:
    """Name the terms of a model. The columns of a factor or a spline are one term."""
    whole = (x if x in sample.labels.variables else ":".join(without_levels(x)) for x in names)
    return list(dict.fromkeys(map(sample.labels.term, whole)))


def estimand(study: Study, record: OutcomeFit) -> str:
    """Name the effect that a fit with a propensity score estimates."""
    code, sample = record.weighting.estimand, record.sample
    population = "the whole cohort" if sample.sampling_weights is None else "the cohort"
    if sample.copies is not None:
        population = f"all {sample.noun}"
    if code in ("att", "atc"):
        arm = study.quoted[record.weighting.population.arms[0]]
        population = f"the {sample.noun} of the arm {arm}"
    elif code == "ato":
        population = "the overlap population"
    elif record.sensitivity is not None:
        population = f"the {sample.noun} kept after trimming"
    if sample.sampling_weights is not None:
        population = f"the population represented by {population}"
    return f"the average effect in {population} ({code.upper()})"


def for_treatment(study: Study, tabled: bool) -> Iterator[Sentence]:
    """Describe the weights at baseline. `tabled` is whether Table 1 lists the confounders."""
    record = study.record.uncapped
    if study.sample.grace:
        pass  # its arms are the same at baseline
    elif not study.has_baseline_weights:
        what = "covariates" if study.randomized else "confounding"
        yield f"The arms were compared without adjustment for {what} at baseline."
    elif record.propensity is None:
        changing = ", and could change over follow-up" if study.has_changing_weights else ""
        changing *= study.sample.copies is None
        who = sentence_case(study.sample.noun)
        yield f"{who} were weighted by weights that came with the data{changing}."
        yield Placeholder("Say how the weights were made, and what population they stand for.")
    else:
        lead = "We" if study.sample.copies is None else "Analysis: we"
        yield f"{lead} estimated {estimand(study, record)}."
        if study.randomized:
            yield "Weighting adjusted for chance imbalances at baseline."
        yield from _score(study)
        yield from _penalties(record)
        yield from _terms(study, tabled)
    for note in sensitivity.notes(study.curves.records):
        yield note.text(Quoting(study.sample), advice=False)
    if record.sensitivity and record.method.weights_use_outcome:
        for ratio in study.hazard_ratios:
            name = study.name(sample_of(ratio), *study.headlines(ratio))
            yield f"For the {name}, trimming by its own score kept {ratio.nobs:,} {study.people}."


def _score(study: Study) -> Iterator[str]:
    record = study.record.uncapped
    fitted = [x.uncapped.propensity.record for x in study.curves.records]
    losses = Counter(one.method.loss for one in fitted)
    lasso = any(x.of_treatment for x in record.lassos)
    kind = "Overlap" if record.weighting.estimand == "ato" else "Inverse-probability-of-treatment"
    if Loss.LIKELIHOOD in losses:
        model = "multinomial logistic" if len(study.arms) > 2 else "logistic"
        way = "with a lasso penalty" if lasso else "by maximum likelihood"
        yield f"{kind} weights came from a {model} regression of treatment, fitted {way}."
        return
    yield (
        f"{kind} weights came from logistic propensity scores, fitted by calibration for each arm "
        f"that was reweighted ({_PAPER})."
    )
    relaxed = losses[Loss.RELAXED]
    some = f" in {relaxed} of {len(fitted)} imputations" if relaxed < len(fitted) else ""
    if lasso and record.method.weights_use_outcome:
        yield "Lassos for treatment and for the outcome selected the terms to balance."
        if any(note.code == "unselected_terms" for note in record.notes):
            yield "Other terms were balanced in part, under a ridge penalty."
        if relaxed:
            yield f"Exact balance had no solution{some}, so a ridge penalty relaxed it."
        if study.hazard_ratios:
            yield "Each hazard ratio had its own selection and weights."
    elif lasso:
        yield "The fit had a lasso penalty, so the terms' means were balanced approximately."
    elif relaxed:
        forced = all(one.estimate.automatic for one in fitted)
        lead = f"Exact calibration had no solution{some}, so it" if forced else f"Calibration{some}"
        yield f"{lead} was relaxed by a ridge penalty, which balances means approximately."
    elif balance := fitted[0].estimate.loss.balance:
        yield balance


def _penalties(record: OutcomeFit) -> Iterator[str]:
    ways = []
    if any(x.fit.path is not None for x in record.lassos):
        ways.append("chosen by cross-validation")
    if given := sorted({f"{x.fit.alpha:g}" for x in record.lassos if x.fit.path is None}):
        ways.append(f"set to {joined(given)}")
    if ways:
        yield f"The lassos' penalties, on standardised terms, were {' or '.join(ways)}."


def _terms(study: Study, tabled: bool) -> Iterator[Sentence]:
    sample = study.sample
    if not (names := getattr(sample.confounders, "names", ())):
        yield "The propensity model had no covariates."
        return
    columns, derived = confounder_names(sample), source_of(sample).coding.derived
    entered = "were offered to the lassos" if study.record.uncapped.lassos else "entered the model"
    terms = f"{entered} as {counted(len(names), 'term')}"
    if len(columns) <= (_MOST_TABLED if tabled else _MOST_NAMED):
        listed = joined(list(map(sample.labels.variable, columns)))
        yield f"The {study.covariates} ({listed}) {terms}."
    else:
        yield f"The {len(columns):,} {study.covariates}{' of Table 1' if tabled else ''} {terms}."
    if built := terms_in_words(sample, (x for x in names if x in derived)):
        which = f" ({'; '.join(built)})" if len(built) <= _MOST_TABLED else ""
        yield f"These included products or transformations{which}."
    yield Placeholder(f"Say how the {study.covariates} were chosen and measured.")
    yield "We judged balance by standardised mean differences and variance ratios."


def over_follow_up(study: Study) -> Iterator[Sentence]:
    """Say who was censored for what, and how those who remained were weighted."""
    sample = study.sample
    reasons = list(sample.follow_up.reasons if sample.follow_up else ())
    if sample.grace:
        terms = terms_in_words(sample, reasons.pop(0).terms.names)
        yield from clone_weights(study, sample.grace, joined(terms) or "no covariates")
    for reason in reasons:
        if reason.why == LAPSE and sample.copies is not None:
            yield "A person-trial was censored as the first interval with another treatment began."
        elif reason.why == LAPSE:
            yield (
                "We estimated the per-protocol effect: subjects were censored as the first "
                "interval began in which they did not follow their arm's protocol."
            )
            yield Placeholder("Say what counted as following the protocol.")
        counts, how = study.flow.censored[reason.why], censored_for(sample, reason.why)
        if not any(counts):
            yield f"Nobody was censored {how}, so no model of that was needed."
            continue
        if reason.timing is None:
            yield "No weights allowed for this censoring."
            continue
        terms = terms_in_words(sample, reason.terms.names)
        model = "adherence in each interval"
        if reason.timing is Timing.ANY_TIME:
            terms.insert(0, "the period of follow-up")
            model = "censoring" if reason.why == ANY_CENSORING else f"being censored {how}"
            model = f"the hazard of {model}"
        listed = joined(terms) if len(terms) <= _MOST_NAMED else counted(len(terms), "term")
        yield (
            f"In each arm, we modelled {model} by pooled logistic regression on "
            f"{listed or 'no covariates'}."
        )
        yield from _on_timing(sample, reason)
        if spared := [x for x, n in zip(study.quoted, counts, strict=True) if not n]:
            yield f"No such model was needed for {joined(spared)}, where nobody was so censored."
    if any(any(study.flow.censored[x.why]) for x in reasons if x.timing):
        both = ", times their weight at baseline" if study.has_baseline_weights else ""
        both = ", times their weight for starting" if sample.grace else both
        yield (
            "Those still followed were weighted by the inverse of their probability of having "
            f"remained so far{both}. These weights were not stabilised."
        )


def _on_timing(sample: Sample, reason: Stopping) -> Iterator[Sentence]:
    """Say what a model of lapses did with first rows, and what it assumed about later ones."""
    assert sample.follow_up is not None
    if reason.why == LAPSE and reason.stopped[sample.follow_up.first].any():
        own = "an intercept" if reason.timing is Timing.AT_VISITS else "a logistic model"
        yield f"Adherence in a subject's first interval had {own} of its own."
    if reason.timing_assumed:
        when = "only as an interval began" if reason.timing is Timing.AT_VISITS else "at any time"
        yield (
            "The intervals differed between subjects, and we assumed that subjects could leave "
            f"the protocol {when}."
        )
        yield Placeholder("Check that assumption, and state it with lapses=.")


def assumptions(study: Study) -> Iterator[str]:
    sample, record = study.sample, study.record.uncapped
    reasons = sample.follow_up.modelled if sample.follow_up else ()
    one = sample.words["subject"]
    assumed = ["that the arms were comparable at baseline, as they are under randomisation"]
    if study.randomized:
        left_out = any(study.flow.left_out.values())
        assumed = ["that leaving subjects out kept the arms comparable"] if left_out else []
    elif sample.grace:
        assumed = [
            "that the models of starting are right and hold all that affects both starting and "
            "the outcome (no unmeasured confounding)",
            "that every person could have followed either strategy (positivity)",
        ]
    elif study.has_baseline_weights:
        assumed = [
            "no unmeasured confounding",
            f"that every {one} could have been in any arm (positivity)",
            "adequate models"
            if record.method.has_hazard_models
            else "an adequate model for the weights",
        ]
    assumed.append("that the treatments are well defined (consistency)")
    if sample.copies is not None:
        assumed.append("that each interval's covariates were known before the decision to start")
    if any(reason.schedule is None for reason in reasons):
        assumed.append(
            "that the models of who remained are right and hold all that affects both stopping "
            "and the outcome"
        )
        assumed.append(f"that every {one} could have remained")
    if record.method.has_hazard_models:
        assumed.append("that censoring is unrelated to prognosis given the covariates")
    elif not any(reason.why == ANY_CENSORING for reason in reasons):
        other = "other " if reasons else ""
        assumed.append(f"that {other}censoring is unrelated to prognosis within each arm")
    if study.has_late_entry:
        assumed.append("that the time of entry is unrelated to prognosis")
    if study.imputations > 1:
        assumed.append("that values are missing as the imputation model assumes")
    lead = "Beyond the randomisation, a" if study.randomized else "A"
    lead = lead if sample.copies is None else "Identifying assumptions: a"
    yield f"{lead} causal reading assumes {'; '.join(assumed[:-1])}; and {assumed[-1]}."
