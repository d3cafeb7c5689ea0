"""How a sensitivity analysis differs from the main one, as far as the two fits show it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wsurv.core.design import Design
from wsurv.core.follow_up import LAPSE, Timing
from wsurv.core.sample import Sample
from wsurv.estimators.methods import CAL_LIN, CAL_PROGNOSTIC
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.record import method_of
from wsurv.inputs import Step, data_columns, source_of
from wsurv.manuscript.arguments import sample_of
from wsurv.manuscript.descriptives import censored_for
from wsurv.manuscript.methods_of_weighting import estimand, terms_in_words
from wsurv.manuscript.phrases import counted, joined, sentence_case, within_sentence
from wsurv.manuscript.study import Study
from wsurv.manuscript.target_trial import design_in_words
from wsurv.results import compatibility
from wsurv.results.hazard_ratio import HazardRatioResults

_ON_LAPSING = {
    Timing.AT_VISITS: "censoring on leaving the protocol (per protocol)",
    Timing.ANY_TIME: "censoring on leaving the protocol at any time (per protocol)",
    None: "censoring on leaving the protocol, without weights for it",
}


class Changes(NamedTuple):
    """The words for what differs: `options` by their kind, and `data` that no option explains."""

    options: dict[str, str]
    data: list[str]

    @property
    def words(self) -> list[str]:
        return [*self.options.values(), *self.data]

    @property
    def need_the_author(self) -> bool:
        """Whether the author must explain: the data differ, or no difference can be found."""
        return bool(self.data) or not self.options


def _choices(study: Study, results: Any) -> dict[str, tuple[Any, str]]:
    """Return the choices behind a fit, each with the words for it."""
    record = results.records[0]
    sample, change, imputations = record.origin, record.sensitivity, len(results.records)
    method = method_of(x.uncapped for x in results.records)
    reasons = sample.follow_up.reasons if sample.follow_up else ()
    strategy = "no model of adherence"
    if sample.follow_up is not None and sample.follow_up.adherence is not None:
        strategy = _ON_LAPSING[sample.follow_up.adherence.timing]
    if sample.follow_up is not None and sample.follow_up.arm is not None:
        strategy = "a treatment that changes over follow-up"
        strategy += " (marginal structural model)" * method.adjusts
    censoring = [x.why for x in reasons if x.why != LAPSE]
    modelled = joined([censored_for(sample, why) for why in censoring])
    crude = f"no adjustment for {study.covariates} at baseline"
    target = compatibility.design_of(record)["estimand"]

    def use(what: str, value: Any) -> tuple[bool, str]:
        return value is not None, f"no {what}" if value is None else what

    described = method.in_print or method.description
    if (method, study.record.uncapped.method) == (CAL_LIN, CAL_PROGNOSTIC):
        described = "weights calibrated on every term"
    return {
        "emulation": (compatibility.emulation_of(sample), design_in_words(study, sample)),
        "adherence": (strategy, "" if sample.copies else strategy),
        "censoring": (
            censoring,
            f"weights for those censored {modelled}" if censoring else "no weights for censoring",
        ),
        "change": (
            change and (change.bounds, change.quantile),
            within_sentence(change.name) if change else "all weights as fitted",
        ),
        "method": (method, described if method.adjusts else "" if sample.grace else crude),
        "estimand": (target, estimand(study, record.uncapped) if target else ""),
        "period": ((sample.start, sample.horizon), f"estimates {study.follow_up(sample)}"),
        "entry": use("delayed entry", None if sample.start is not None else sample.entry),
        "clusters": use("clusters", sample.has_clusters or None),
        "strata": use("sampling strata", sample.strata),
        "sampling": use("sampling weights", sample.sampling_weights),
        "pooling": (
            imputations,
            counted(imputations, "imputation") if imputations > 1 else "a single data set",
        ),
        "variance": (record.variance, f"{within_sentence(record.variance.title)} variance"),
    }


def _lapsed(sample: Sample) -> pd.Index | None:
    """Return the subjects censored on leaving the protocol, or None without ``adherence=``."""
    stopped = sample.follow_up.stopped() if sample.follow_up else {}
    return sample.index[stopped[LAPSE]] if LAPSE in stopped else None


def _same_outcomes(ours: Sample, theirs: Sample) -> bool:
    """Whether arms, times and events agree, apart from cuts at a start, horizon or lapse."""
    both = ours, theirs
    start = max(-np.inf if x.start is None else x.start for x in both)
    end = min(np.inf if x.horizon is None else x.horizon for x in both)
    frames = []
    for x in both:
        columns = {"arm": x.arm, "time": x.time.clip(start, end)}
        if ours.unlabelled.outcome_name == theirs.unlabelled.outcome_name:
            columns["event"] = x.event & (x.time > start) & (x.time <= end)
        if x.entry is not None and all(y.entry is not None for y in both):
            columns["entry"] = x.entry.clip(start, end)
        frames.append(pd.DataFrame(columns, x.index, dtype=float))
    lapses = [x for x in map(_lapsed, both) if x is not None]
    if len(lapses) == 1 and ours.index.is_unique and set(ours.index) == set(theirs.index):
        # The fit that ignores adherence must go on to follow those whom the other censors.
        censored, followed = frames if _lapsed(theirs) is None else frames[::-1]
        at, until = (x.loc[lapses[0], "time"] for x in (censored, followed))
        if ((until <= at) & (start < at) & (at < end)).any():
            return False
        frames = [x.drop(lapses[0]) for x in frames]
    return compatibility.same_rows(*frames)


def _same_values(ours: Sample, theirs: Sample) -> Iterator[tuple[str, bool]]:
    """Compare the other inputs that both fits have, whatever the order of the rows."""

    def sizes(sample: Sample) -> Any:
        return None if sample.cluster is None else np.bincount(sample.cluster)

    for name, a, b in (
        ("numbers in the arms", ours.arm, theirs.arm),
        ("weights", ours.weights, theirs.weights),
        ("sampling weights", ours.sampling_weights, theirs.sampling_weights),
        ("clusters", sizes(ours), sizes(theirs)),
    ):
        if a is not None and b is not None:
            yield name, len(a) == len(b) and np.allclose(np.sort(a), np.sort(b))
    sums = [
        pd.Series(x.confounders.matrix.T @ (1.0 + x.arm), x.confounders.names)
        for x in (ours, theirs)
        if x.confounders is not None
    ]
    if len(sums) == 2:
        yield "values of the covariates", np.allclose(*sums[0].align(sums[1], join="inner"))


def _same_table(ours: Sample, theirs: Sample) -> bool:
    """Tell whether fits of different designs read the same treatment of the same people's rows."""
    a, b = (data_columns(x) for x in (ours, theirs))
    chosen = [
        (x.unlabelled.treatment_name, source_of(x).flow.get(Step.SUBSET)) for x in (ours, theirs)
    ]
    shared = a.keys() & b.keys()
    return chosen[0] == chosen[1] and bool(shared) and all(a[x].equals(b[x]) for x in shared)


def _other_data(main: Any, other: Any, *, same_outcome: bool) -> list[str]:
    """Say where the data of two fits differ. They are compared before any trimming."""
    sizes = [mean_count(x.origin.nobs for x in results.records) for results in (main, other)]
    ours, theirs = main.records[0].origin, other.records[0].origin
    if compatibility.emulation_of(ours) != compatibility.emulation_of(theirs):
        return [] if _same_table(ours, theirs) else ["other data"]
    if sizes[0] != sizes[1]:
        return [f"a cohort of {sizes[1]:,}{f' {theirs.noun}' if theirs.copies else ''}"]
    found = [f"other {name}" for name, same in _same_values(ours, theirs) if not same]
    if same_outcome and not _same_outcomes(ours, theirs):
        found.insert(0, "other times or events")
    return found


def _terms(sample: Sample, design: Design | None) -> set[str]:
    return set(terms_in_words(sample, design.names if design else ()))


def _other_terms(main: Any, other: Any) -> Iterator[tuple[str, str]]:
    """Say which terms differ in the models that both fits have."""
    ours, theirs = sample_of(main), sample_of(other)
    a, b = (
        {x.why: x.terms for x in y.follow_up.modelled} if y.follow_up else {}
        for y in (ours, theirs)
    )
    if any(_terms(ours, a[why]) != _terms(ours, b[why]) for why in a.keys() & b.keys()):
        who = "started or remained" if theirs.grace else "remained"
        yield "models", f"other terms in the models of who {who}"
    was, now = (
        _terms(ours, x.sample.confounders if x.uncapped.propensity else None)
        for x in (main.records[0], other.records[0])
    )
    for word, terms in (("with", now - was), ("without", was - now)):
        if terms and now:
            listed = joined(sorted(terms)) if len(terms) < 6 else counted(len(terms), "term")
            yield word, f"{word} {listed}"


def changes(study: Study, other: Any) -> Changes:
    """Say what sets a sensitivity analysis apart from the main fit that is most like it."""

    def subject_of(results: Any) -> tuple[Any, Any]:
        sample = sample_of(results)
        return study.cause_of(sample, study.headlines(results)[0]), sample.hazard

    sample, main, options = sample_of(other), study.curves, {}
    if isinstance(other, HazardRatioResults) and study.hazard_ratios:
        main = max(study.hazard_ratios, key=lambda x: subject_of(x) == subject_of(other))
    same_outcome = subject_of(other)[0] != sample.outcome_name
    data = _other_data(main, other, same_outcome=same_outcome)
    if not same_outcome and sample.labels.outcome:
        options["outcome"] = f"the outcome {sample.outcome_name}"
    elif not same_outcome:
        data.insert(0, f"the outcome {sample.outcome_name}")
    elif isinstance(other, HazardRatioResults) and (
        main is study.curves or subject_of(main) != subject_of(other)
    ):
        options["measure"] = f"the {study.name(sample, study.headlines(other)[0])}"
    ours, theirs = _choices(study, main), _choices(study, other)
    options |= {x: text for x, (value, text) in theirs.items() if text and value != ours[x][0]}
    if sample_of(main).copies and _lapsed(sample) is None and not sample.arm_changes:
        options.pop("adherence", None)
    if "adherence" in options and _lapsed(sample) is None and not sample.arm_changes:
        source = source_of(sample)
        if _lapsed(sample_of(main)) is None:
            options["adherence"] = "one arm for each subject throughout"
        elif source.used_subset or source.n_rows != source_of(sample_of(main)).n_rows:
            # Leaving rows out can censor subjects too, so this may not be intention to treat.
            data = data or ["its own choice of rows"]
        elif not data:
            options["adherence"] = "follow-up whatever the adherence (intention to treat)"
    return Changes(options | dict(_other_terms(main, other)), data)


def name_of(study: Study, name: str | None, other: Any) -> str:
    """Name a sensitivity analysis: as the user does, or else by what sets it apart."""
    if name is not None:
        return name
    found = changes(study, other)
    if found.need_the_author:
        # The words for two such analyses may be the same.
        unnamed = [
            x for own, x in study.sensitivity if not own and changes(study, x).need_the_author
        ]
        return "Further analysis" + (f" {unnamed.index(other) + 1}" if len(unnamed) > 1 else "")
    if found.options.keys() & {"method", "change", "adherence", "censoring", "emulation"}:
        # These bring their own variance, which the methods state.
        found.options.pop("variance", None)
    return sentence_case("; ".join(found.words))
