"""``report()``: the order of a report's parts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wsurv.core.notes import collected, warn
from wsurv.core.options import fraction, suggests_keywords
from wsurv.exceptions import DataError
from wsurv.reporting.document.blocks import Block, Bullets, Heading, Paragraph
from wsurv.reporting.document.report import Report
from wsurv.results.paper import checks, cohort, effects, further, methods
from wsurv.results.paper.sheet import Sheet, joined
from wsurv.results.paper.study import Study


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
    alpha: float = 0.05,
) -> Report:
    """Write up a study: its methods, tables, figures, diagnostics and warnings.

    Parameters
    ----------
    curves : results
        Survival curves or cumulative incidence, of one fit or from `pool`. Their labels and
        colours, from ``labelled()``, are those of the whole report.
    hazard_ratio : results or list of results, optional
        Of the same subjects, outcome and weights. With competing risks there may be one for each
        cause and kind of hazard.
    times : array_like, optional
        When to compare the risks. Mean times, variances and sensitivity analyses are of the last
        one at which all arms are followed. The default is up to three round times.
    subgroups : SubgroupResults or a list of them, optional
    sensitivity : list or dict of results, optional
        Other curves or hazard ratios of the same arms, such as ``hazard_ratio.trimmed()``. A
        dict's keys name them; otherwise what sets them apart does.
    title : str, optional
    terms, median : optional
        The variables of Table 1, and those to give as medians, as in ``table_one``.
    per : float, optional
        The person-time that rates refer to. The default is a power of ten that suits them.
    alpha : float

    Returns
    -------
    Report
        ``save("study.html")`` writes one self-contained file, and ``save("study.docx")`` a Word
        file. They need the extra ``report``.

    Raises
    ------
    DataError
        If the curves and a hazard ratio or the subgroups are from different analyses.
    """
    if title is not None and not isinstance(title, str):
        raise DataError(f"title must be some text, but is {title!r}.")
    study = Study.of(curves, hazard_ratio, subgroups, sensitivity, times, fraction("alpha", alpha))
    main, supplement = Sheet(), Sheet("S")
    with collected(silently=True) as notes:
        cohort.baseline(study, main, terms, median)
        cohort.outcomes(study, main, per)
        found = effects.effects(study, main)
        effects.curves(study, main)
        last = float(study.times[-1]) if found.horizon is None else found.horizon
        cohort.flow(study, supplement)
        cohort.weights(study, supplement)
        effects.over_time(study, supplement)
        further.subgroups(study, main, supplement)
        further.sensitivity(study, main, last)
        checks.variances(study, supplement, last)
        checks.missing_information(study, supplement, last)
        diagnostics, advice = checks.diagnostics(study, supplement)
        text = methods.paragraphs(study, found, tabled=terms is None)
    building = [note.text(study.sample) for note in notes]
    for message in dict.fromkeys(building):
        warn(message)

    of_main, of_others = checks.warnings(study, building)
    lists = {
        "Warnings": of_main,
        "Warnings of the further analyses": of_others,
        "Checks that fail or could not be made": advice,
        "Notes": list(dict.fromkeys(map(study.in_own_words, checks.notes(study)))),
    }
    blocks: list[Block] = [
        *_notice(len(of_main), len(of_others), diagnostics * bool(advice)),
        Heading("Methods"),
        *map(Paragraph, text),
        Heading("Results"),
        Paragraph(" ".join([_subjects(study), *found.sentences])),
        *main.blocks,
        Heading("Supplement", new_page=True),
        *supplement.blocks,
    ]
    if not of_main:
        blocks += [Heading("Warnings"), Paragraph("The main analysis gave none.")]
    for heading, items in lists.items():
        if items:
            blocks += [Heading(heading), Bullets(items)]
    return Report(title or _title(study), "\n\n".join(text), (*of_main, *of_others), tuple(blocks))


def _title(study: Study) -> str:
    outcome = study.sample.labels.outcome
    return f"Comparison of {joined(study.arms[1:])} with {study.arms[0]}" + f": {outcome}" * bool(
        outcome
    )


def _subjects(study: Study) -> str:
    sizes = zip(np.bincount(study.sample.arm), study.arms, strict=True)
    arms = joined([f"{size:,} in the {arm} arm" for size, arm in sizes])
    offered, analysed = study.curves.flow_table()["rows"].iloc[[0, -1]]
    return (
        f"We analysed {analysed:,}{f' of {offered:,}' * bool(offered > analysed)} subjects: {arms}."
    )


def _notice(of_main: int, of_others: int, diagnostics: str) -> list[Paragraph]:
    counts = ((of_main, "the main analysis"), (of_others, "the further analyses"))
    parts = [f"{n} warning{'s' * (n > 1)} about {what}" for n, what in counts if n]
    parts += [f"advice on the checks of {diagnostics}"] * bool(diagnostics)
    text = f"Before you use these results, read the end of this report. It has {joined(parts)}."
    return [Paragraph(text, notice=True)] * bool(parts)
