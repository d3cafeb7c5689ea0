"""Part of a sample, as a study of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from wsurv._typing import Bools
from wsurv.core.rank import independent_terms, varying_terms
from wsurv.core.sample import Sample
from wsurv.inputs.cohort.source import KeptData, Unweighted, source_of
from wsurv.inputs.columns.table import Rows


def narrowed(
    sample: Sample, kept: Bools, why: str, *, penalized: bool, unweighted: Bools | None = None
) -> Sample:
    """Return the subjects `kept`, without the terms that add nothing among them.

    Unlike ``Sample.take`` it keeps the data, and enters the others in the flow under `why`. Only
    lassos, which are `penalized`, keep collinear terms. `unweighted` marks the rows of zero weight
    that stay in the study.
    """
    part = sample.take(np.flatnonzero(kept))
    changes: dict[str, Any] = {}
    for name in ("confounders", "censoring_terms", "outcome_terms"):
        if (design := getattr(part, name)) is not None:
            changes[name], _ = (
                varying_terms(design) if penalized else independent_terms(design, part.case_weights)
            )
    if left_out := int(np.count_nonzero(~kept)):
        changes["dropped"] = {**sample.dropped, why: sample.dropped.get(why, 0) + left_out}
    if sample.draws is not None:
        changes["draws"] = round(sample.draws * float(kept.mean()))
    if sample.source is not None:
        changes["source"] = _narrowed_source(source_of(sample), kept, why, unweighted)
    return replace(part, **changes)


def _narrowed_source(source: KeptData, kept: Bools, why: str, stay: Bools | None) -> KeptData:
    positions, order, others = source.rows.positions, source.coding.order, source.unweighted
    if isinstance(order, slice):
        order = np.arange(len(kept))
    if stay is not None:
        others = Unweighted(others.positions[stay], others.arm[stay], others.case_weights[stay])
    left_out = np.union1d(source.left_out.get(why, positions[:0]), positions[~kept])
    return replace(
        source,
        rows=Rows(source.rows.table, positions[kept]),
        left_out={**source.left_out, why: left_out},
        coding=replace(source.coding, order=order[kept]),
        unweighted=others,
        baseline_rows=None,
    )
