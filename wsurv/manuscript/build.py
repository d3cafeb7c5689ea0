"""``report()``: the order of a report's parts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from wsurv.core.notes import collected, distinct, warn
from wsurv.core.options import suggests_keywords
from wsurv.exceptions import DataError
from wsurv.manuscript import (
    descriptives,
    diagnostics,
    effects,
    methods,
    secondary_analyses,
    target_trial,
)
from wsurv.manuscript.draft import Draft, paragraphs
from wsurv.manuscript.phrases import counted, joined
from wsurv.manuscript.study import Study
from wsurv.rendering.blocks import Block, Bullets, Heading, Paragraph
from wsurv.rendering.report import Report


@suggests_keywords
def report(
    curves: Any,
    hazard_ratio: Any = None,
    *,
    times: ArrayLike | None = None,
    subgroups: Any = None,
    sensitivity: Any = None,
    title: str | None = None,
    terms: Any = None,
    median: bool | Sequence[str] = False,
    per: float | None = None,
    until: Any = None,
    omit: str | Sequence[str] = (),
    causes: Any = None,
    alpha: float = 0.05,
    randomized: bool = False,
) -> Report:
    """Write up a study: its methods, results, tables, figures, diagnostics and warnings.

    Parameters
    ----------
    curves : results
        Survival curves or cumulative incidence, of one fit or from `pool`. Their labels and
        colours, from ``labelled()``, are those of the whole report.
    hazard_ratio : results or list of results, optional
        Of the same subjects, outcome and weights. With competing risks there may be one for each
        cause and kind of hazard.
    times : array_like, optional
        When to compare the risks. The text, mean times and further analyses are of the last one
        at which all arms are followed. The default is up to three round times, before few are
        left at risk.
    subgroups : SubgroupResults or a list of them, optional
    sensitivity : list or dict of results, optional
        Other curves or hazard ratios of the same arms, such as ``hazard_ratio.trimmed()``, or an
        intention-to-treat fit beside a per-protocol one. A dict's keys name them; otherwise what
        sets them apart does. Where the fits do not show that, the methods leave a marked place.
    title : str, optional
    terms, median : optional
        The variables of Table 1, and those to give as medians, as in ``table_one``. Censoring
        and delayed entry are tested on `terms` if the fit's own terms allow no test.
    per : float, optional
        The person-time that rates refer to. The default is a power of ten that suits them.
    until : float, optional
        Where the time axis of the figures ends. The default is where few are left at risk. It
        changes no estimate: for that, build the models with ``horizon=``.
    omit : str or list of str, optional
        Parts to leave out: "methods", "baseline", "outcomes", "curves", "crude", "e_value",
        "subgroups", "sensitivity" and the whole "supplement". Its own parts are "flow", "starts",
        "weights", "balance", "overlap", "weights_over_time", "pairs", "hazard_ratio_over_time",
        "subgroup_tables", "variances", "missing_information", "diagnostics" and "notes".
        Warnings and failed checks of the main analysis always stay.
    causes : list, optional
        The competing causes to report, in this order, by value or label. Hazard ratios, subgroups
        and sensitivity analyses of other causes are left out. The default is all.
    alpha : float
        0.05 gives 95% intervals.
    randomized : bool
        Whether the arms were randomised. The text then assumes nothing about confounding at
        baseline, and gives no E-value.

    Returns
    -------
    Report
        ``save("study.html")`` writes one self-contained file, and ``save("study.docx")`` a Word
        file. They need the extra ``report``.

    Raises
    ------
    DataError
        If the curves and a hazard ratio or the subgroups are from different analyses.

    Examples
    --------
    >>> import wsurv
    >>> curves = wsurv.SurvivalCurves.from_formula(
    ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="sex + age"
    ... ).fit()
    >>> curves = curves.labelled(arms={0: "Smokers", 1: "Quitters"}, outcome="death", time="months")
    >>> wsurv.report(curves, times=120, omit=["curves", "supplement"]).title
    'Comparison of Quitters with Smokers: death'
    """
    if title is not None and not isinstance(title, str):
        raise DataError(f"title must be some text, but is {title!r}.").coded("bad_option")
    draft = Draft(omit)
    study = Study(
        curves,
        hazard_ratio,
        subgroups if draft.has("subgroups") else None,
        sensitivity if draft.has("sensitivity") else None,
        times=times,
        until=until,
        causes=causes,
        alpha=alpha,
        randomized=randomized,
    )
    # Tables and figures are numbered as they are added, which is as the text first cites them.
    with collected(silently=True) as arising:
        results = paragraphs(
            [
                *descriptives.subjects(study, draft),
                *descriptives.baseline(study, draft, terms, median),
                *target_trial.starts(study, draft),
                *descriptives.weights(study, draft),
            ],
            [
                *descriptives.outcomes(study, draft, per),
                *descriptives.weights_over_time(study, draft),
            ],
            *effects.effects(study, draft),
        )
        results += paragraphs(secondary_analyses.subgroups(study, draft))
        crude = secondary_analyses.crude_fits(study, draft)
    with collected(silently=True):
        # Ignore warnings here. Those of the main estimates were collected above, and
        # `diagnostics.warnings` collects those of the further analyses.
        results += paragraphs(secondary_analyses.other_analyses(study, draft, crude))
        checks = diagnostics.worst_checks(study, terms)
        results += paragraphs(
            [
                *diagnostics.check_results(study, draft, checks),
                *diagnostics.variances(study, draft),
                *diagnostics.missing_information(study, draft),
            ]
        )
    for note in distinct(arising):
        warn(note, study.sample)

    text = methods.methods(study, draft, tabled=terms is None and draft.has("baseline"))
    of_main, of_others = diagnostics.warnings(study, checks, arising)
    not_made = diagnostics.checks_not_made(checks)
    lists = {
        "Warnings about the main analysis": of_main,
        "Checks that could not be made": not_made,
        "Warnings about the further analyses": of_others,
        "Notes": diagnostics.notes(study) if draft.has("notes") else [],
    }
    blocks: list[Block] = [*_notice(checks, len(of_main), len(of_others))]
    if draft.has("methods"):
        blocks += [Heading("Methods"), *text]
    blocks += [Heading("Results"), *results, *draft.main]
    if draft.supplement:
        blocks += [Heading("Supplement", new_page=True), *draft.supplement]
    for heading, items in lists.items():
        if items:
            blocks += [Heading(heading), Bullets(items)]
    written = "\n\n".join(map(str, text))
    return Report(title or _title(study), written, (*of_main, *of_others), tuple(blocks))


def _title(study: Study) -> str:
    title = f"Comparison of {joined(study.quoted[1:])} with {study.quoted[0]}"
    return f"{title}: {outcome}" if (outcome := study.sample.labels.outcome) else title


def _notice(checks: list[diagnostics.WorstCheck], of_main: int, of_others: int) -> list[Paragraph]:
    counts = ((of_main, "the main analysis"), (of_others, "the further analyses"))
    warned = joined([f"{counted(n, 'warning')} about {what}" for n, what in counts if n])
    sentences = [f"It has {warned}."] if warned else []
    for holds, lead in ((False, "Checks that failed"), (None, "Checks that could not be made")):
        if subjects := [x.words.subject for x in checks if x.check.holds is holds]:
            sentences.append(f"{lead}: {joined(subjects)}.")
    text = " ".join(["Before you use these results, read the end of this report.", *sentences])
    return [Paragraph(text, notice=True)] if sentences else []
