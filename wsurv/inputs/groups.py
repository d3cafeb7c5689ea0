"""The groups that subjects belong to: their arms, clusters and strata."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from wsurv._typing import Ints
from wsurv.core.notes import Note, warn
from wsurv.core.options import suggestion
from wsurv.core.sampling import SamplingDesign, Strata
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, check_finite, decode, examples, label
from wsurv.inputs.expressions import Declared, Expression
from wsurv.inputs.levels import (
    Levels,
    check_missing_marks,
    find_groups,
    find_levels,
    look_alikes,
    misspellings,
    slips_note,
)
from wsurv.inputs.table import Rows

MOST_ARMS = 20
# With three or more arms, one of fewer than _FEWEST subjects is refused as a stray value if its
# label looks mistyped or another arm has at least _LARGE.
_FEWEST, _LARGE = 5, 50


@dataclass(frozen=True, eq=False)
class Arms:
    """The treatment of some rows. The fields mean what they do in a `Cohort`."""

    arm: Ints
    levels: tuple[Hashable, ...]
    treated: int | None


def read_treatment(column: Column, treated: Any, reference: Any) -> Arms:
    levels = _arm_levels(column)
    name, labels = levels.name, levels.labels
    first, named = _position(levels, "reference", reference), _position(levels, "treated", treated)
    if len(labels) > 2:
        _check_strays(levels)
        if first is None:
            raise DataError(
                f"The treatment {name} has {len(labels)} levels ({examples(labels, MOST_ARMS)}). "
                "To compare them all, name the one that the others are compared with: "
                f"{_choices('reference', labels)}. To compare two, keep their rows with subset=."
            ).coded("treatment_coding")
    elif first is not None and first == named:
        raise DataError(
            f"treated= and reference= both name {labels[first]!r}, but {name} has two levels "
            f"({examples(labels)}). Give only one of the two options."
        ).coded("treatment_coding")
    elif first is None:
        if named is None and set(labels) != {0, 1}:
            raise DataError(
                f"The treatment {name} has the levels {examples(labels)}. Say which is the "
                f"treated one: {_choices('treated', labels)}."
            ).coded("treatment_coding")
        first = labels.index(0) if named is None else 1 - named
    order = [first, *(j for j in range(len(labels)) if j != first)]
    treated_arm = None if named is None else order.index(named)
    arm, ordered = np.argsort(order)[levels.codes], tuple(labels[j] for j in order)
    return Arms(arm, ordered, 1 if len(labels) == 2 else treated_arm)


def reference_in_formula(treatment: Expression, rows: Rows, treated: Any, reference: Any) -> Any:
    """Return the reference arm that ``C()`` names for the treatment, or else `reference`.

    With more than two arms and a `reference`, ``levels=`` only sets the order of the other arms.
    """
    if treatment.code is None:
        return reference
    declared, levels = treatment.evaluate(rows), _arm_levels(treatment.column(rows))
    name, labels = levels.name, levels.labels
    if not isinstance(declared, Declared):
        declared = Declared(declared, None, None)
    plain = declared.contrast is None or declared.contrast is patsy.Treatment
    coding = patsy.Treatment() if plain else declared.contrast
    if not isinstance(coding, patsy.Treatment):
        raise DataError(
            f"The treatment {name} asks for a coding that is not supported: each arm is compared "
            "with one reference arm. Leave out the coding, and name that arm with reference=. "
            "For other contrasts of a hazard ratio's arms, use t_test() on its results."
        ).coded("treatment_coding")
    if coding.reference is not None:
        first = _level_or_place(coding.reference, levels, declared)
    elif declared.levels is not None and (reference is None or len(labels) == 2):
        first = labels[0]
    else:
        if labels == (1, 0) and treated is None and reference is None:
            finding = "The categories of {column} start with {first}, but that arm is the treated."
            advice = "Pass treated={first} to confirm it, or reference={first} for the reverse."
            warn(Note("order_of_arms", finding, advice, column=name, first=labels[0]))
        return reference
    other = _position(levels, "reference", reference) not in (None, labels.index(first))
    if other or (len(labels) == 2 and _position(levels, "treated", treated) == labels.index(first)):
        option = f"reference={reference!r}" if other else f"treated={treated!r}"
        raise DataError(
            f"{name} makes {first!r} the reference arm, which contradicts {option}. Name the arm "
            "in only one of the two places."
        ).coded("reference_clash")
    return first


def _level_or_place(named: Any, levels: Levels, declared: Any) -> Hashable:
    """Read ``Treatment(named)`` as patsy does: as a level, or else as a position among them."""
    listed = declared.levels
    if listed is None:
        listed = getattr(getattr(declared.data, "dtype", None), "categories", levels.labels)
    listed, named = [label(x) for x in listed], label(decode(named))
    if named not in listed and isinstance(named, int) and -len(listed) <= named < len(listed):
        named = listed[named]
    _position(levels, "reference", named)
    return named


def _arm_levels(given: Column) -> Levels:
    """Return the arms, in the order of any categories. Refuse values that cannot be arms."""
    name, column = given.name, given.decoded()
    if column.kind in ("date", "duration"):
        message = f"The treatment {name} must label the arms, but holds {column.kind}s."
        raise DataError(message).coded("treatment_coding")
    if column.kind == "number":
        check_finite(np.asarray(column.values), name)
    levels = find_levels(column)
    labels = levels.labels
    if len(labels) > MOST_ARMS:
        raise DataError(
            f"The treatment {name} has {len(labels):,} levels ({examples(labels)}), and at most "
            f"{MOST_ARMS} arms can be compared. Is it the right column? Group a dose with pd.cut, "
            "merge rare treatments, or keep a few of them with subset=."
        ).coded("too_many_arms")
    if alike := look_alikes(name, labels):
        raise DataError(f"The treatment {alike}").coded("treatment_coding")
    check_missing_marks(name, labels)
    if len(labels) == 1:
        raise DataError(
            f"The treatment {name} has only one arm, {labels[0]!r}, in the {len(levels.codes):,} "
            "rows used. Two arms are needed: check the column, subset= and any dropped rows."
        ).coded("empty_arm")
    if given.kind != "category":
        return levels
    category = np.empty(len(labels), dtype=np.intp)
    category[levels.codes] = given.values.codes
    return levels.ordered(np.argsort(category))


def _position(levels: Levels, option: str, value: Any) -> int | None:
    if value is None:
        return None
    value = label(decode(value))
    if not isinstance(value, Hashable) or value not in set(levels.labels):
        raise DataError(
            f"{option}={value!r} is not a level of {levels.name}, which has "
            f"{examples(levels.labels, MOST_ARMS)}.{suggestion(value, levels.labels)}"
        ).coded("unknown_arm")
    return levels.labels.index(value)


def _choices(option: str, labels: tuple[Any, ...]) -> str:
    return " or ".join(f"{option}={each!r}" for each in labels)


def _check_strays(levels: Levels) -> None:
    """Keep typing slips and stray codes from becoming arms."""
    name = levels.name
    sizes = levels.sizes()
    slips = misspellings(levels)
    few = [x for x in sizes if sizes[x] < _FEWEST and (x in slips or max(sizes.values()) >= _LARGE)]
    slip = slips_note(levels, slips, "treatment", "an arm of its own")
    if few:
        counts = ", ".join(f"{x!r} has {sizes[x]}" for x in few)
        message = (
            f"An arm of {name} needs at least {_FEWEST} subjects, but {counts}. Merge such a level "
            f"with another, or leave it out with subset=~data[{name!r}].isin({few!r})."
        )
        raise DataError(f"{slip.text()} {message}" if slips else message).coded("unknown_arm")
    if slips:
        warn(slip)


def read_sampling(options: Mapping[str, Column], rows: Rows, arms: Arms | None) -> SamplingDesign:
    """Return the clusters and strata, as far as `options` give them."""
    given, design = options.get("cluster"), SamplingDesign()
    if "sampling_strata" in options:
        design = _nested(options["sampling_strata"], given, options.get("id"), rows)
    elif given is not None:
        design = SamplingDesign(find_groups(rows.of(given), "clusters").codes.astype(np.intp))
    if given is None or arms is None or design.cluster is None:
        return design
    for code, level in enumerate(arms.levels):
        own = np.flatnonzero(arms.arm == code)
        if len(own) and np.ptp(design.cluster[own]) == 0:
            only = examples(given.take(rows.positions[own[:1]]).values)
            raise DataError(
                f"All subjects in arm {level!r} are in one cluster of {given.name}, {only}. A "
                "clustered variance needs at least two clusters in each arm, and many more to "
                "be reliable."
            ).coded("few_clusters")
    return design


def _nested(
    stratum: Column, cluster: Column | None, ids: Column | None, rows: Rows
) -> SamplingDesign:
    """Number the clusters within their strata, and count each stratum's clusters.

    As in a survey's subpopulation analysis, the count includes clusters with nobody analysed.
    """
    known = np.ones(len(rows.table), dtype=bool)
    for column in (stratum, cluster or stratum, ids or stratum):
        known[column.missing] = False
    sampled = np.flatnonzero(known)
    if ids is not None:
        # One row stands for each subject: the one that is analysed, if there is one.
        sampled = np.append(rows.positions, sampled)
        sampled = np.sort(sampled[~pd.Index(ids.values[sampled]).duplicated()])
    strata = find_groups(stratum.take(sampled), "strata")
    within = sampled if cluster is None else find_groups(cluster.take(sampled), "clusters").codes
    keys = strata.codes.astype(np.int64) * len(known) + within
    sizes = np.bincount(np.unique(keys) // len(known))
    analysed = np.searchsorted(sampled, rows.positions)
    used, codes = np.unique(strata.codes[analysed], return_inverse=True)
    if len(single := used[sizes[used] == 1]):
        raise _single_clusters(strata, single, np.flatnonzero(sizes > 1), cluster)
    clusters = np.unique(keys[analysed], return_inverse=True)[1]
    return SamplingDesign(clusters, Strata(codes, sizes[used]))


def _single_clusters(
    strata: Levels, single: Ints, others: Ints, cluster: Column | None
) -> DataError:
    name, labels = strata.name, strata.labels
    each = "row" if cluster is None else f"cluster of {cluster.name}"
    if not len(others):
        return DataError(
            f"Every stratum of {name} has only one {each}, and a variance needs two. Clusters lie "
            "within strata: are sampling_strata= and cluster= swapped? If not, leave out "
            "sampling_strata=."
        ).coded("few_clusters")
    merged = {labels[j]: labels[others[np.abs(others - j).argmin()]] for j in single}
    call = f"sampling_strata=data[{name!r}].replace({merged!r})"
    if cluster is not None:
        call += f", cluster=data.groupby({[name, cluster.name]!r}, observed=True).ngroup()"
    return DataError(
        f"{name} has strata with only one {each}, and a variance needs two: {examples(merged)}. "
        "If the data are part of a survey, pass all of it and choose the rows with subset=. "
        f"Otherwise merge each such stratum with a similar one, as in {call}."
    ).coded("few_clusters")
