"""What a report says of an emulated target trial, by the items of the TARGET guideline."""

from collections.abc import Iterator

from wsurv.core.copies import Copies, GracePeriod
from wsurv.core.sample import Sample
from wsurv.inference.diagnostics.target_trials import END_OF_GRACE
from wsurv.manuscript.draft import Draft, Sentence
from wsurv.manuscript.phrases import counted, joined, quoted
from wsurv.manuscript.study import Study
from wsurv.rendering.blocks import Placeholder
from wsurv.rendering.formats import number
from wsurv.rendering.table import Row


def design_in_words(study: Study, sample: Sample) -> str:
    """Name a design with all its choices, for a sensitivity analysis that has another."""
    if (copies := sample.copies) is None:
        return "no emulation of a target trial"
    design, last = copies.design, study.when(copies.times[-1])
    if isinstance(design, GracePeriod):
        controls = "never start" if design.control == "never" else "are free to start later"
        return f"a grace period up to {last} with {design.starts} starts, whose controls {controls}"
    trials = counted(len(copies.times), "sequential trial")
    among = "" if design.eligible is None else f" of people {_eligible(design.eligible)}"
    kept = "free to change treatment" if design.per_protocol is None else "kept to their treatment"
    return f"{trials}{among} up to {last}, with the arms {kept}"


def _eligible(condition: object) -> str:
    if isinstance(condition, str):
        return f"who met the condition {quoted(condition)}"
    return "who were marked as eligible"


def eligibility(study: Study, copies: Copies) -> Iterator[Sentence]:
    design = copies.design
    if isinstance(design, GracePeriod):
        yield "We emulated a target trial with a grace period, by cloning, censoring and weighting."
        yield "Eligibility: each person entered once, at time zero."
        return
    first, last = (study.when(x) for x in copies.times[[0, -1]])
    when = f"from {first} to {last}" if len(copies.times) > 1 else f"at {first}"
    yield f"We emulated {counted(len(copies.times), 'sequential trial')}, which opened {when}."
    who = "" if design.eligible is None else f" {_eligible(design.eligible)} then, and"
    yield (
        f"Eligibility: a trial took in all people under follow-up as it opened{who} who had not "
        "started treatment before. Each such entry is a person-trial."
    )


def protocol(study: Study, copies: Copies) -> Iterator[Sentence]:
    """State the strategies, the assignment, time zero and the causal contrast."""
    design, (control, *treated) = copies.design, study.quoted
    if not isinstance(design, GracePeriod):
        sustained = design.per_protocol is not None
        later = "People were to keep to that." if sustained else "Later treatment was left free."
        yield (
            f"Treatment strategies: {joined(treated)} meant starting "
            f"{'that ' if treated[1:] else ''}treatment as the trial opened, and {control} meant "
            f"not starting then. {later}"
        )
        yield Placeholder("Define the treatment, and say how its start was found in the data.")
        yield (
            "Assignment: each person-trial was in the arm of the treatment recorded as its trial "
            "opened, so a person could be a control in several trials and be treated in a later "
            "one. Time zero: the opening of each trial, when its covariates were read and its "
            "follow-up began."
        )
        contrast = "intention-to-treat effect, that of starting whatever happened later"
        contrast = "per-protocol effect" if sustained else contrast
        yield f"Causal contrast: the observational analogue of the {contrast}, over all trials."
        return
    last = f"the interval that began at {study.when(copies.times[-1])}"
    how = "People started as they did in the data, and all others were to start in that interval"
    if design.starts == "uniform":
        how = f"Starts were to be spread evenly over {counted(len(copies.times), 'interval')}"
    if first := copies.times[0]:
        how += f". Nobody started before {study.when(first)}, so no earlier interval was modelled"
    never = "never starting" if design.control == "never" else "not starting within that period"
    yield (
        f"Treatment strategies: {treated[0]} meant starting treatment within a grace period, which "
        f"ended with {last}. {how}. People were free to stop afterwards. The strategy {control} "
        f"meant {never}."
    )
    yield Placeholder("Define the treatment, and say how its start was found in the data.")
    yield (
        "Assignment: each person had a clone in each arm, so the arms were the same at time zero. "
        "A clone was censored as the first interval began in which the person departed from its "
        "strategy. An event before that counted in both arms. Time zero: the start of the grace "
        "period and of follow-up."
    )
    yield (
        "Causal contrast: the observational analogue of the per-protocol effect, in everyone. The "
        "arms share their early events, so a grace period draws the hazard ratio towards 1, and "
        "the risks are the better summary."
    )


def clone_weights(study: Study, design: GracePeriod, terms: str) -> Iterator[Sentence]:
    """Say how the clones that remained were weighted, by a model of starting with these `terms`."""
    control, treated = study.quoted
    rows = "all intervals" if design.control == "never" else "the intervals of the grace period"
    own = "the last interval" if design.starts == "natural" else "the intervals"
    yield (
        f"Analysis: in each arm, we modelled starting by pooled logistic regression on {terms}, "
        f"among people who had not started before. The model for {control} used {rows}, and that "
        f"for {treated} {own} of the grace period."
    )
    yield Placeholder("Say how these covariates were chosen and measured.")
    yield (
        "In each of those intervals, a clone's weight was multiplied by the probability of what "
        "the person did under its strategy, over that under the model. These weights were not "
        "stabilised."
    )


def starts(study: Study, draft: Draft) -> Iterator[Sentence]:
    """Add the table of when people started, and the balance as a grace period ends."""
    if study.sample.copies is None:
        return
    table, grace = study.curves.start_table(), study.sample.grace
    headings = ["Interval began" if grace else "Trial opened", "People who could start", "Started"]
    columns = [list(map(study.when, table["time"]))]
    columns += [list(map(number, table[name])) for name in ("could_start", "started")]
    notes = [study.averaged]
    if grace:
        headings.append("Effective number")
        columns.append([number(x, 1) for x in table["effective"]])
        notes.append("The effective number is of those who started, as weighted in their arm.")
    rows = [Row(cells) for cells in zip(*columns, strict=True)]
    see = draft.table("starts", "Starts of treatment", headings, rows, notes)
    where = "within the grace period" if grace else "as one of their trials opened"
    yield f"In all, {number(table['started'].sum())} people started treatment {where}{see}."
    if grace:
        yield f"In its last interval, {columns[2][-1]} of the {columns[1][-1]} who could did so."
        yield from _balance_as_grace_ends(study, draft)


def _balance_as_grace_ends(study: Study, draft: Draft) -> Iterator[Sentence]:
    table = study.curves.follow_up_balance()
    if END_OF_GRACE not in table.index:
        return
    table = table.loc[END_OF_GRACE].droplevel("arm")
    columns = ([number(x, 3) for x in table[when]] for when in ("before", "after"))
    see = draft.table(
        "balance",
        "Balance as the grace period ended",
        ["Term", "SMD before weighting", "SMD after weighting"],
        [Row(cells) for cells in zip(table.index, *columns, strict=True)],
        [
            f"SMD, standardised mean difference at time zero: {study.arms[1]} less "
            f"{study.arms[0]}, among the clones still followed in the last interval.",
            study.averaged,
        ],
    )
    before, after = (number(x, 3) for x in table[["before", "after"]].abs().max())
    yield (
        f"Among the clones still followed then, the largest standardised mean difference of a term "
        f"at time zero was {before} before weighting and {after} after{see}."
    )
