"""The sentences of the methods that say where the weights came from."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from wsurv.core.notes import as_note
from wsurv.inputs import source_of
from wsurv.results import sensitivity
from wsurv.results.paper import words
from wsurv.results.paper.sheet import joined
from wsurv.results.paper.study import Study, fits_of
from wsurv.results.record import OutcomeFit

_PAPER = (
    "Xu, Zhang, Gerhard and Tan, \u201cRe-examining and calibrating weighted survival analysis "
    "for causal inference\u201d"
)
# Longer lists of confounders or terms are counted, and not written out.
_MOST_NAMED = 12
# A column as it stands, or one of its levels.
_PLAIN_TERM = re.compile(r"([CQ]\([^()]*\)|[^():\[]+)(\[[^\]]*\])?")


def sentences(study: Study, tabled: bool) -> Iterator[str]:
    """`tabled` is whether Table 1 lists the confounders."""
    record = study.record
    if not study.is_weighted:
        yield "The arms were compared without adjustment for confounding."
    elif record.sample.weights is not None:
        yield "Subjects were weighted by weights that came with the data and were not fitted here."
    else:
        yield f"We estimated {words.estimand(record, study.arms)}."
        if record.propensity is None:
            yield f"We started from {record.description.split(',')[0]}."
        else:
            yield from _score(study)
        yield from _penalties(record)
        yield from _terms(study, tabled)
    if record.sensitivity is not None:
        said = (x.text(study.sample, advice=False) for x in sensitivity.notes(study.curves.records))
        yield from map(study.in_own_words, said)


def without_advice(notes: Iterable[str]) -> Iterator[str]:
    """Keep the sentences that say what was done, and not what else could be called."""
    parts = (x for note in notes for x in re.split(r"(?<=\.) (?=[A-Za-z])", note))
    return (sentence for sentence in parts if "()" not in sentence)


def _score(study: Study) -> Iterator[str]:
    record = study.record
    fitted = [fit.record.propensity.record for fit in fits_of(study.curves)]
    losses = Counter(one.method for one in fitted)
    lasso = any(x.model == "propensity" for x in record.lassos)
    kind = "Overlap" if record.weighting.estimand == "ato" else "Inverse-probability-of-treatment"
    if "ml" in losses:
        model = "multinomial logistic" if len(study.arms) > 2 else "logistic"
        way = "with a lasso penalty" if lasso else "by maximum likelihood"
        yield f"{kind} weights came from a {model} regression of treatment, fitted {way}."
        return
    yield (
        f"{kind} weights came from logistic propensity scores, fitted by calibration for each arm "
        f"that was reweighted ({_PAPER})."
    )
    relaxed = losses["cal_ridge"]
    some = f" in {relaxed} of {len(fitted)} imputations" * (relaxed < len(fitted))
    if lasso and record.method == "refit":
        yield "Lassos for treatment and for the outcome selected the terms to balance."
        if any("ridge" in as_note(note).text(study.sample) for note in record.notes):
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
    else:
        yield "This makes the weighted mean of every term the same in all arms."


def _penalties(record: OutcomeFit) -> Iterator[str]:
    given = sorted({f"{x.fit.alpha:g}" for x in record.lassos if x.fit.path is None})
    tuned = any(x.fit.path is not None for x in record.lassos)
    if ways := ["chosen by cross-validation"] * tuned + [f"set to {joined(given)}"] * bool(given):
        yield f"The lassos' penalties, on standardised terms, were {' or '.join(ways)}."


def _terms(study: Study, tabled: bool) -> Iterator[str]:
    sample = study.sample
    names = getattr(sample.confounders, "names", ())
    if not names:
        yield "The propensity model had no covariates."
        return
    written, known = " ".join(names), set(names)
    given = source_of(sample).confounder_columns or names
    # A product that came ready-made is no confounder of its own.
    columns = [x for x in given if x in written and not (":" in x and known >= set(x.split(":")))]
    entered = "were offered to the lassos" if study.record.lassos else "entered the model"
    terms = f"{entered} as {len(names):,} term{'s' * (len(names) > 1)}"
    if len(columns) <= _MOST_NAMED or (len(columns) <= 100 and not tabled):
        yield f"The confounders ({joined(list(map(sample.labels.variable, columns)))}) {terms}."
    else:
        yield f"The {len(columns):,} confounders{' of Table 1' * tabled} {terms}."
    plain = set(columns)
    built = [x for x in names if x not in plain and not _PLAIN_TERM.fullmatch(x)]
    # The columns of a spline are one term.
    built = list(dict.fromkeys(sample.labels.term(re.sub(r"\)\[\d+\]", ")", x)) for x in built))
    if len(built) > _MOST_NAMED:
        yield "These included products or transformations."
    elif built:
        yield f"These included {joined(built)}."
