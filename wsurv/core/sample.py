"""The validated, frozen data that every estimator starts from."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.copies import Copies, GracePeriod
from wsurv.core.design import Design, row_fingerprint
from wsurv.core.follow_up import FollowUp
from wsurv.core.labels import Labels, level_names
from wsurv.core.notes import WORDS, Note
from wsurv.core.sampling import SamplingDesign, Strata
from wsurv.exceptions import DataError


class DataSource(Protocol):
    """The data behind a cohort. The readers can compute further terms from it."""

    @property
    def flow(self) -> Mapping[str, int]:
        """The rows in the data, those left out for each reason in turn, and those analysed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort:
    """Subjects at baseline: complete rows with a positive weight, in the caller's order."""

    index: pd.Index
    # Each subject's position in `levels`, which has the reference first and then the other
    # labels in level order. With two arms, 0 is a control and 1 a treated subject.
    arm: Ints
    levels: tuple[Hashable, ...]
    # The arm that treated= named. With two arms it is always 1; with more it may be any, or None.
    treated: int | None = 1
    treatment_name: str
    # The column of the data, if the treatment is that alone or within ``C()``.
    treatment_column: str | None = None
    confounders: Design | None = None
    # The caller's own inverse-probability weights.
    weights: Floats | None = None
    sampling_weights: Floats | None = None
    # Codes 0, 1, ... without gaps, in the order of the sorted cluster labels.
    cluster: Ints | None = None
    strata: Strata | None = None
    # In a target trial the subjects are copies of people, and a person's copies share a cluster.
    copies: Copies | None = None
    # Rows left out, by reason: "missing values", "zero weight", "no time at risk".
    dropped: Mapping[str, int] = field(default_factory=dict)
    # What was assumed or removed while the data were read, for the summary.
    notes: tuple[Note, ...] = ()
    # What the user was warned of while the data were read.
    warned: tuple[Note, ...] = ()
    # The data that the cohort was read from. It is None for a resample or a subset.
    source: DataSource | None = None
    # For a bootstrap resample, the number of subjects drawn, repeats included.
    draws: int | None = None
    # The user's labels. They replace `levels`, `treatment_name` and a sample's `causes` and
    # `outcome_name`, whose values as read from the data are kept in `as_read`.
    labels: Labels = field(default_factory=Labels)
    as_read: Mapping[str, Any] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        return len(self.arm)

    @property
    def n_people(self) -> int:
        return self.nobs if self.copies is None else self.copies.people()

    @property
    def noun(self) -> str:
        """What to call the subjects in a sentence: "subjects", "clones" or "person-trials"."""
        return "subjects" if self.copies is None else self.copies.noun

    @property
    def words(self) -> Mapping[str, str]:
        """The words that any `Note` about this cohort can use."""
        if self.copies is None:
            return WORDS
        return {
            "subject": self.noun.removesuffix("s"),
            "subjects": self.noun,
            "clusters": "clusters" if self.has_clusters else "people",
            "subset": "subset=" if self.copies.grace else "eligible= of SequentialTrials",
            # To stop would suggest stopping the drug, where a control is censored for starting it.
            "stopped": "departed",
            "remaining": "keeping to each strategy" if self.grace else WORDS["remaining"],
        }

    def headcount(self, rows: Ints | None = None) -> dict[str, int]:
        """Count the subjects, or those in `rows`, under the names of a table's columns."""
        size = self.nobs if rows is None else len(rows)
        if self.copies is None:
            return {"subjects": size}
        return {"people": self.copies.people(slice(None) if rows is None else rows), "copies": size}

    def in_words(self, counts: Mapping[str, int]) -> str:
        """Write a `headcount` for a sentence, as in "103 people as 206 clones"."""
        nouns = {"copies": self.noun}
        return " as ".join(f"{n:,} {nouns.get(name, name)}" for name, n in counts.items())

    def as_facts(self, counts: Mapping[str, int]) -> list[tuple[str, str]]:
        """Write a `headcount` for the head of a summary."""
        nouns = {"copies": self.noun}
        return [(nouns.get(name, name).capitalize(), f"{n:,}") for name, n in counts.items()]

    @property
    def grace(self) -> GracePeriod | None:
        """The design, if the subjects are the clones of a grace period."""
        return None if self.copies is None else self.copies.grace

    @property
    def has_clusters(self) -> bool:
        """Whether there are clusters other than the people of a target trial."""
        return self.cluster is not None and (self.copies is None or self.copies.has_clusters)

    @property
    def n_arms(self) -> int:
        return len(self.levels)

    @property
    def empty_arms(self) -> list[int]:
        """The arms without a subject. Only a resample can have any."""
        return [arm for arm in range(self.n_arms) if not self.members(arm).size]

    def members(self, arm: int) -> Ints:
        """Return the subjects who are ever in an arm."""
        return np.flatnonzero(self.arm == arm)

    @property
    def arm_changes(self) -> bool:
        """Whether the treatment changes over follow-up. `arm` is then that at baseline."""
        return False

    def require_fixed_arms(self, call: str) -> None:
        if self.arm_changes:
            raise DataError(
                f"{call} needs each subject in one arm, but {self.treatment_name} changes over "
                "follow-up. To check the weights, see weights_over_time()."
            ).coded("unsupported")

    def label(self, arm: int) -> str:
        """Name an arm in a message, as in ``qsmk=1``, or by the user's label for it."""
        level = self.levels[arm]
        if self.labels.in_words and not self.arms_are_labelled:
            return level_names(self.treatment_name, self.levels)[arm]
        return str(level) if self.arms_are_labelled else f"{self.treatment_name}={level}"

    def cause_label(self, code: int) -> str:
        """Name a cause in a message. Only a sample has any."""
        raise NotImplementedError

    def term_label(self, term: str) -> str:
        return self.labels.term(term)

    @property
    def arms_are_labelled(self) -> bool:
        """Whether the arms have names that need no mention of the treatment."""
        return all(level in self.labels.arms for level in self.as_read.get("levels", self.levels))

    @property
    def arms_heading(self) -> str:
        """The heading of a column of arms: the treatment, or "arm" if only arms have labels."""
        named = self.treatment_name != self.as_read.get("treatment_name")
        return self.treatment_name if named or not self.arms_are_labelled else "arm"

    @property
    def unlabelled(self) -> Self:
        """The cohort under the names and values that the data have."""
        return replace(self, labels=Labels(), as_read={}, **self.as_read) if self.as_read else self

    def with_labels(self, labels: Labels) -> Self:
        """Return the cohort under `labels`, in place of any that it has."""
        plain = self.unlabelled
        if labels == plain.labels:
            return plain
        shown = plain._shown(labels)
        as_read = {name: getattr(plain, name) for name in shown}
        return replace(plain, labels=labels, as_read=as_read, **shown)

    def _shown(self, labels: Labels) -> dict[str, Any]:
        name = self.treatment_name
        column = self.treatment_column or name
        named = {**labels.levels.get(column, {}), **labels.levels.get(name, {}), **labels.arms}
        levels = tuple(named.get(x, x) for x in self.levels)
        name = labels.variables.get(name) or labels.variables.get(column, name)
        return {"levels": levels, "treatment_name": name}

    @cached_property
    def case_weights(self) -> Floats:
        """The sampling weights, or ones."""
        return np.ones(self.nobs) if self.sampling_weights is None else self.sampling_weights

    @cached_property
    def sampling(self) -> SamplingDesign:
        return SamplingDesign(self.cluster, self.strata)

    @cached_property
    def sampling_groups(self) -> Ints:
        """Each subject's cluster or, without clusters, a number of their own.

        Subjects are numbered in the order of their data, and not of their rows. Folds, multipliers
        and resamples are drawn by this number, so a seeded result does not depend on the order of
        the rows.
        """
        if self.cluster is not None:
            return self.cluster
        return np.argsort(np.lexsort(self._sort_keys()))

    def _sort_keys(self) -> list[Any]:
        keys = [self.arm, self.case_weights]
        if self.weights is not None:
            keys.append(self.weights)
        if self.confounders is not None:
            center, scale = self.confounders.moments(self.case_weights)
            scale = np.where(scale > 0, scale, 1.0)
            of_rows = row_fingerprint(self.confounders.matrix, scale)
            keys.append(np.round(of_rows - row_fingerprint(center, scale), 6))
        return keys

    def resample(self, counts: Floats) -> Self:
        """Return the cohort with subject i counted ``counts[i]`` times, as a sampling weight."""
        rows = np.flatnonzero(counts)
        weights = (self.case_weights * counts)[rows]
        return replace(self.take(rows), sampling_weights=weights, draws=round(counts.sum()))

    def take(self, rows: Ints) -> Self:
        """Return the cohort of some subjects, without the data that it was read from."""
        by_subject = np.ndarray | pd.Index | Design | Strata | FollowUp | Copies
        changes: dict[str, Any] = {
            name: value.take(rows)
            for name in self.__dataclass_fields__
            if isinstance(value := getattr(self, name), by_subject)
        }
        if self.cluster is not None:
            changes["cluster"] = np.unique(self.cluster[rows], return_inverse=True)[1]
        return replace(self, source=None, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(Cohort):
    """A cohort with its follow-up. Near-equal times are tied; `horizon` and `start` are applied."""

    time: Floats
    # With competing risks, an event of any cause.
    event: Bools
    # With delayed entry, a subject is at risk at t if entry < t <= time. One who is never at
    # risk between `start` and `horizon` has entry == time and no event.
    entry: Floats | None = None
    start: float | None = None
    # With competing risks, `cause` is 0 for the censored, and else 1 + the position in `causes`.
    # `causes` has the labels in level order, including any that occur only outside `start` and
    # `horizon`.
    cause: Ints | None = None
    causes: tuple[Hashable, ...] = ()
    # The column that holds the causes, whose labels for its values name them too.
    status_name: str = ""
    # For the hazard ratio of one cause: that cause's code, and which of its hazards is compared,
    # "cause_specific" or "subdistribution".
    of_cause: int | None = None
    hazard: str | None = None
    # The outcome as the caller wrote it, such as "Surv(months, death)".
    outcome_name: str
    # "days" where times came as durations, else None.
    time_unit: str | None = None
    horizon: float | None = None
    # Terms of the censoring and event hazard models of the augmented estimator.
    censoring_terms: Design | None = None
    outcome_terms: Design | None = None
    # Present if weights change over follow-up. A lapse from the protocol then censors `time`.
    follow_up: FollowUp | None = None

    @property
    def arm_changes(self) -> bool:
        return self.follow_up is not None and self.follow_up.arm is not None

    @property
    def last_arm(self) -> Ints:
        """Each subject's arm as their follow-up ends."""
        rows = self.follow_up
        return self.arm if rows is None or rows.arm is None else rows.arm[rows.last]

    def members(self, arm: int) -> Ints:
        if self.follow_up is None or self.follow_up.arm is None:
            return super().members(arm)
        return np.unique(self.follow_up.subject[self.follow_up.arm == arm])

    def _sort_keys(self) -> list[Any]:
        # The last key sorts first, so follow-up only breaks ties among equal baselines.
        outcome = [
            self.follow_up and self.follow_up.sort_key(),
            self.entry,
            self.cause,
            self.event,
            self.time,
        ]
        return [*(key for key in outcome if key is not None), *super()._sort_keys()]

    def _shown(self, labels: Labels) -> dict[str, Any]:
        causes = tuple(labels.cause(self.status_name, cause) for cause in self.causes)
        name = self.outcome_name
        if self.of_cause is not None:  # the name then ends with that cause
            code = self.of_cause - 1
            name = f"{name.removesuffix(str(self.causes[code]))}{causes[code]}"
        return {**super()._shown(labels), "causes": causes, "outcome_name": labels.outcome or name}

    @property
    def unit(self) -> str | None:
        """What to call the unit of time, if that is known."""
        return self.labels.time or self.time_unit

    @property
    def first_time(self) -> float:
        """The time at which follow-up begins: that of the first entry, or 0."""
        return 0.0 if self.entry is None else float(self.entry[self.entry < self.time].min())

    def cause_label(self, code: int) -> str:
        return str(self.causes[code - 1])

    def had(self, code: int | None) -> Bools:
        """Mark the subjects whose event was of the cause `code`."""
        return np.asarray(self.cause == code)

    def cause_code(self, label: Any) -> int:
        """Return the code in `cause` of the cause that the caller names.

        None stands for the only cause, or else for the cause 1.
        """
        if label is None and len(self.causes) > 1 and 1 not in self.unlabelled.causes:
            choices = " or ".join(f"cause={cause!r}" for cause in self.causes)
            message = f"{self.outcome_name} has several causes. Name one: {choices}."
            raise DataError(message).coded("unknown_cause")
        if label is None and self.causes:
            return 1 if len(self.causes) == 1 else 1 + self.unlabelled.causes.index(1)
        if pd.api.types.is_scalar(label) and not pd.isna(label):
            for causes in (self.causes, self.unlabelled.causes):
                for code, known in enumerate(causes, start=1):
                    if known == label:
                        return code
        listed = ", ".join(map(repr, self.causes)) or "none"
        raise DataError(
            f"cause={label!r} is not a cause of the events in {self.outcome_name}. "
            f"Name one of its causes, as it is written here: {listed}."
        ).coded("unknown_cause")
