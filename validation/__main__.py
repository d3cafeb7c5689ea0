"""Run the simulation studies, and write their tables to validation/results."""

import argparse

from validation import (
    arms,
    censoring,
    competing,
    diagnostics,
    effects,
    entry,
    hard,
    imputation,
    many_terms,
    overlap,
    paper,
    per_protocol,
    prognostic,
    small_samples,
    subgroups,
    target_trials,
)

STUDIES = {
    "hard": hard.main,
    "hard_paper": hard.paper_design,
    "overlap": overlap.main,
    "prognostic": prognostic.main,
    "arms": arms.main,
    "competing": competing.main,
    "small_samples": small_samples.main,
    "paper": paper.main,
    "many_terms": many_terms.main,
    "effects": effects.main,
    "censoring": censoring.main,
    "per_protocol": per_protocol.main,
    "per_protocol_lapses": per_protocol.lapses,
    "per_protocol_alarms": per_protocol.alarms,
    "per_protocol_grouping": per_protocol.grouping,
    "target_trials": target_trials.main,
    "target_trial_steps": target_trials.steps,
    "entry": entry.main,
    "subgroups": subgroups.main,
    "imputation": imputation.main,
    "diagnostics": diagnostics.main,
}

parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
parser.add_argument("--jobs", type=int, default=-1, help="workers; one per core by default")
parser.add_argument("--share", type=float, default=1.0, help="share of the runs, for a quick look")
options = parser.parse_args()
if unknown := set(options.studies) - set(STUDIES):
    parser.error(f"no such study: {', '.join(sorted(unknown))}")
for study in options.studies or STUDIES:
    STUDIES[study](options.jobs, options.share)
