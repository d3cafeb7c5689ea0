"""The stored results of the studies as tables for the manual."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
KEYS = ["case", "n", "p", "estimator", "target"]
PUBLISHED_RUNS = 2000
# The standard deviation of rounding to three decimals, as the paper does.
ROUNDING = 0.001 / np.sqrt(12)
# The paper's columns, with ours and their headings.
MEASURES = {
    "bias": ("bias", "Bias"),
    "sd": ("sd", "SD"),
    "root_mean_variance": ("root_mean_variance", "√EVar"),
    "coverage90": ("coverage90", "Cov 90"),
    "length90": ("length90", "Len 90"),
    "coverage95": ("coverage", "Cov 95"),
    "length95": ("length", "Len 95"),
}
# A verdict goes by the worst share of intervals that miss, or of tests that reject. The first
# bound is three Monte Carlo errors above 0.05 at 1,000 runs.
VERDICTS = {"Holds": 0.07, "Falls a little short": 0.1, "**Does not hold**": 1.0}
_PROGNOSTIC = "estimator.str.startswith('cal_prognostic')"
_TWO_WAYS = "(design != 'equal, one way')"
# The headings of the fits that are set side by side.
_FITS = {
    "ml": "Usual",
    "stacked": '``fit("ml")``',
    "default": "Default",
    "cal_prognostic": "``cal_prognostic``",
}
_POOR = "design == 'poor overlap' and estimator "
# The rows of the opening table: what is judged, its study, and the query that finds its results.
FINDINGS = [
    ("The default fit, in the paper's design", "hard_paper", "estimator == 'default'"),
    ("The default fit, in hard designs", "hard", "estimator.str.startswith('default')"),
    ("The usual IPTW analysis, in hard designs", "hard", "estimator.str.startswith('ml')"),
    ("``cal_prognostic``, in the paper's design", "hard_paper", _PROGNOSTIC),
    ("``cal_prognostic``, in hard designs", "hard", _PROGNOSTIC),
    ('``fit("ml")``, in hard designs', "hard", "estimator.str.startswith('stacked')"),
    ("``cal_prognostic``, with events beyond the overlap", "overlap", _PROGNOSTIC),
    ("``cal_prognostic``, with 200 weak confounders", "many_terms", _PROGNOSTIC),
    (
        "``cal_prognostic``, with each option of the models, and in trials",
        "prognostic",
        f"{_PROGNOSTIC} and study != 'strain'",
    ),
    (
        "``cal_prognostic``, where its score is a poor guide",
        "prognostic",
        f"{_PROGNOSTIC} and study == 'strain'",
    ),
    ("The default fit, with events beyond the overlap", "overlap", _POOR + "== 'default'"),
    (
        "Overlap weights or ``trimmed()``, with events beyond the overlap",
        "overlap",
        _POOR + "in ['ato', 'trimmed']",
    ),
    (
        "Restricted means, ratios, bands and the log-rank test",
        "effects",
        "estimator in ['ATE', 'ATT', 'ATT by ml', 'clustered']"
        " or target in ['cal_lin', 'ml, stacked']",
    ),
    ("Few events, in cohorts and surveys", "small_samples", "not design.str.contains('cluster')"),
    ("Few or unequal clusters", "small_samples", "design.str.contains('cluster')"),
    ("Three and four arms", "arms", "estimator != 'ml'"),
    ("Three and four arms, by ``ml``", "arms", "estimator == 'ml'"),
    ("Competing risks", "competing", "estimator == 'from the start'"),
    ("Delayed entry", "competing", "estimator == 'delayed entry'"),
    ("Pooled imputations", "imputation", "analysis == 'pooled'"),
    ("Tests of interaction and of proportional hazards", "subgroups", "measure == 'level'"),
    ("The test of censoring", "censoring", "estimator.str.startswith('censoring_test, level')"),
    ("Tests of entry and of censoring, with delayed entry", "entry", "design.str.match('unrel')"),
    (
        "Selective censoring, by ``AIPWSurvivalCurves``",
        "censoring",
        "estimator.str.match('aipw|ipw|ice') and estimator != 'aipw, all wrong'",
    ),
    (
        "``AIPWSurvivalCurves`` with a small arm or poor overlap",
        "censoring_hard",
        "estimator.str.endswith('default')",
    ),
    (
        "Weights for adherence or censoring: effects",
        "per_protocol",
        "estimator != 'merely censoring' and target != 'risk, controls'",
    ),
    (
        "Weights for adherence or censoring: one arm's risk",
        "per_protocol",
        "estimator in ['default', 'ml'] and target == 'risk, controls' and weights != 'very heavy'",
    ),
    (
        "Very heavy weights for adherence or censoring: one arm's risk",
        "per_protocol",
        "estimator in ['default', 'ml'] and target == 'risk, controls' and weights == 'very heavy'",
    ),
    ("Grace periods and sequential trials", "target_trials", "estimator == 'default'"),
    ("``refit``, with 10 confounders among 200 terms", "paper", "estimator == 'refit'"),
    ("``refit``, with 200 weak confounders", "many_terms", f"estimator == 'refit' and {_TWO_WAYS}"),
    (
        "``refit``, with 200 equal confounders that all bias one way",
        "many_terms",
        f"estimator == 'refit' and not {_TWO_WAYS}",
    ),
    (
        "The paper's lassos with outcome models, at 200 terms",
        "paper",
        "p == 200 and estimator.str.startswith('rca')",
    ),
    ("Lasso weights alone, at 200 terms", "paper", "p == 200 and estimator in ['rcw', 'rml']"),
    (
        "Variances without ``hc3``, if the fit does not warn",
        "diagnostics_variances",
        "not warned",
    ),
    ("Variances without ``hc3``, if the fit warns of them", "diagnostics_variances", "warned"),
]
# Analyses that are run on purpose to show what not to do, each with what to do instead. They get
# no verdict. A method that falls short where it is meant to work belongs in FINDINGS.
MISTAKES = [
    (
        "The usual IPTW analysis, with events beyond the overlap",
        "overlap",
        _POOR + "== 'ml'",
        ":doc:`Overlap weights or trimming <positivity>`",
    ),
    (
        "Clustered data without ``cluster=``",
        "effects",
        "estimator == 'clusters ignored'",
        ":doc:`Name the clusters <clusters>`",
    ),
    (
        "Complete cases, with 40% missing at random",
        "imputation",
        "analysis == 'complete cases'",
        ":doc:`Impute and pool <missing>`",
    ),
    (
        "Selective censoring, ignored",
        "censoring",
        "estimator in ['weighted Kaplan-Meier', 'cal_lin']",
        ":doc:`Model the censoring <censoring>`",
    ),
    (
        "Selective switching or drop-out, censored without weights",
        "per_protocol",
        "estimator == 'merely censoring'",
        ":doc:`Weight those who stay <per_protocol>`",
    ),
    (
        "Later starters called treated from the outset, or cloned without weights",
        "target_trials",
        "estimator != 'default'",
        ":doc:`Emulate a target trial <target_trials>`",
    ),
]


def rst_table(table: pd.DataFrame, *, compact: bool = True) -> str:
    lines = [".. list-table::", "   :header-rows: 1"]
    lines += ["   :class: figures", ""] if compact else [""]
    for row in [table.columns, *table.to_numpy()]:
        lines += [f"   {' *'[at == 0]} - {cell}".rstrip() for at, cell in enumerate(row)]
    return "\n".join(lines) + "\n\n"


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / f"{name}.csv")


def _number(value: float, digits: int = 3) -> str:
    return "" if pd.isna(value) else f"{round(value, digits) + 0:.{digits}f}"


def _beside(ours: float, theirs: float, mark: str) -> str:
    text = _number(ours) + (f" / {_number(theirs)}" if pd.notna(theirs) else "")
    return f"**{text} {mark}**" if mark else text


def comparison() -> pd.DataFrame:
    """Join our figures to the paper's, and mark those over three Monte Carlo errors apart.

    The error is that of the difference: ours, the paper's from its 2,000 runs, and its rounding.
    The manual's validation page explains the marks.
    """
    published = _read("published/simulations").set_index(KEYS).add_suffix("_paper").reset_index()
    table = _read("results/paper").merge(published, how="left", on=KEYS)
    cal_theta = (table["estimator"] == "cal") & (table["target"] == "theta")
    for theirs, (ours, _) in MEASURES.items():
        variance = table[f"{ours}_mcse"] ** 2 * (1 + table["runs"] / PUBLISHED_RUNS) + ROUNDING**2
        if ours == "bias":
            variance += table["truth_mcse"] ** 2
        apart, still_apart = (
            (values - table[f"{theirs}_paper"]).abs() > 3 * np.sqrt(variance)
            for values in (table[ours], table.get(f"{ours}_late", table[ours]))
        )
        table[f"{theirs}_mark"] = np.select([~apart, ~still_apart, cal_theta], ["", "L", "F"], "U")
    return table


def _range(values: pd.Series, style: str = "{:.3f}") -> str:
    ends = [] if values.isna().all() else [values.min(), values.max()]
    return "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}".join(dict.fromkeys(map(style.format, ends)))


def _wide(table: pd.DataFrame, rows: list[str], column: str) -> str:
    """Lay out the ``cell`` of each row, after the columns `rows` and the least number of runs."""
    runs = table.groupby(rows)["runs"].transform("min").map("{:,}".format)
    wide = table.assign(runs=runs).pivot_table(
        "cell", [*rows, "runs"], column, aggfunc="first", sort=False
    )
    return rst_table(wide.fillna("").reset_index().rename(columns=_capitalized))


def _capitalized(name: str) -> str:
    return name[0].upper() + name[1:]


def _rates(study: str) -> pd.DataFrame:
    """Return a study's results, with a row for each ``coverage`` or rate of ``rejection``."""
    table = _read(f"results/{study}")
    if study == "imputation":
        table = pd.concat(
            table.assign(analysis=analysis, coverage=table[f"{analysis} coverage"])
            for analysis in ("pooled", "complete cases")
        )
    elif study == "entry":
        tests = ["entry on terms", "hazard on entry", "censoring"]
        table = table.melt(["design", "runs"], tests, "target", "rejection")
    table = table.rename(columns={"level": "rejection", "rejected": "rejection"})
    return table.reindex(columns=table.columns.union(["coverage", "rejection"]))


def _found(study: str, query: str) -> pd.DataFrame:
    """Return the rates that `query` finds, with the share of each that is ``wrong``."""
    rates = _rates(study).query(query, engine="python")
    wrong = np.fmax(1 - rates["coverage"], rates["rejection"])
    if wrong.isna().all():
        raise ValueError(f"results/{study}.csv has no rates where {query}")
    return rates.assign(wrong=wrong.to_numpy())


def _mistakes() -> str:
    rows = []
    for analysis, study, query, remedy in MISTAKES:
        rates = _found(study, query)
        coverage, runs = _range(rates["coverage"]), _range(rates["runs"], "{:,}")
        rows.append([analysis, coverage, remedy, runs, study])
    columns = ["Analysis to avoid", "Coverage", "Instead", "Runs", "Results"]
    return rst_table(pd.DataFrame(rows, columns=columns))


def _verdicts() -> str:
    rows = []
    for analysis, study, query in FINDINGS:
        rates = _found(study, query)
        worst = rates["wrong"].max()
        rows.append(
            {
                "Analysis": analysis,
                "Verdict": next(x for x, bound in VERDICTS.items() if round(worst, 3) <= bound),
                "Coverage": _range(rates["coverage"]),
                "Level": _range(rates["rejection"]),
                "Runs": _range(rates["runs"], "{:,}"),
                "Results": study,
            }
        )
    rows.sort(key=lambda row: VERDICTS[row["Verdict"]])
    return rst_table(pd.DataFrame(rows))


def _side_by_side(table: pd.DataFrame, rows: list[str], fits: dict[str, str], length: str) -> str:
    """Give each fit's coverage, and in brackets its `length` over that of the first of `fits`.

    A cell has the ranges over the targets.
    """
    by_fit = {x: table[table["fit"] == x].set_index([*rows, "target"]) for x in fits}
    first = next(iter(by_fit.values()))
    cells = {"Runs": table.groupby(rows, sort=False)["runs"].agg(_range, "{:,}")}
    for fit, own in by_fit.items():
        groups = own.assign(ratio=own[length] / first[length]).groupby(rows, sort=False)
        cell = groups["coverage"].agg(_range)
        if own is not first:
            cell += " (" + groups["ratio"].agg(_range, "{:.2f}") + ")"
        cells[fits[fit]] = cell.reindex(cells["Runs"].index, fill_value="")
    return rst_table(pd.DataFrame(cells).reset_index().rename(columns=_capitalized))


def _hard_designs() -> pd.DataFrame:
    table = _read("results/hard")
    table[["fit", "estimand"]] = table["estimator"].str.split(", ", n=1, expand=True)
    return table


def _hard() -> str:
    table = _hard_designs()
    answered = 1 - (table["failures"] / table["runs"]).max()
    return (
        _side_by_side(table, ["design", "estimand"], _FITS, "median_length")
        + f"In every design, at least {answered:.1%} of runs gave a finite estimate.\n"
    )


def _precision() -> str:
    """Compare intervals for theta in the paper's design, an everyday cohort and poor overlap."""
    everyday = "design == '1,000, 60 terms' and estimand == 'ATE' and target == 'theta, effect'"
    designs = {
        "The paper's design": _read("results/hard_paper").query("n == 1000"),
        "60 terms, most of them binary": _hard_designs().query(everyday),
        "Events beyond the overlap": _read("results/overlap").query("design == 'poor overlap'"),
    }
    table = pd.concat(x.assign(design=name) for name, x in designs.items())
    table["fit"] = table["fit"].fillna(table["estimator"])
    table = table[table["target"].str.startswith("theta") & table["fit"].isin(list(_FITS))]
    return _side_by_side(table, ["design"], _FITS, "length")


def _prognostic(study: str, fits: dict[str, str]) -> str:
    table = _read("results/prognostic")
    table = table[table["study"] == study].assign(fit=table["estimator"])
    fits = fits | {x: _FITS[x] for x in ("default", "cal_prognostic")}
    return _side_by_side(table, ["design"], fits, "median_length")


def _small_samples() -> str:
    table = _read("results/small_samples")
    return _wide(table.assign(cell=table["level"].map(_number)), ["design", "method"], "target")


def _augmented() -> str:
    large = _read("results/censoring").query("target == 'difference(8)'")
    large = large.assign(design="large", variant="uncorrected")
    hard = _read("results/censoring_hard")
    hard[["estimator", "variant"]] = hard["estimator"].str.split(": ", expand=True)
    table = pd.concat([hard, large], ignore_index=True)
    coverage, bias, sd = (table[name].map(_number) for name in ("coverage", "bias", "sd"))
    cells = table.assign(cell=coverage + " (" + bias + ", " + sd + ")")
    return _wide(cells, ["design", "estimator"], "variant")


def _per_protocol() -> str:
    table = _read("results/per_protocol").query("target != 'hazard ratio'")
    table["largest weight"] = table["largest_weight"].map("{:.0f}".format)
    table["cell"] = table["coverage"].map(_number) + " (" + table["bias"].map(_number) + ")"
    keys = ["study", "n", "largest weight", "target"]
    wide = table.pivot_table("cell", keys, "estimator", aggfunc="first", sort=False)
    grouping = _read("results/per_protocol_grouping")
    share = (grouping["bias"].abs() / grouping["se"]).max()
    wide = wide.fillna("").reset_index().rename(columns={"n": "subjects", "ml": "``ml``"})
    return rst_table(wide.rename(columns=_capitalized)) + (
        "Grouping censoring times into 20 periods rather than 200 moves a risk, its difference or "
        f"theta by at most {share:.0%} of its standard error at {grouping['n'][0]:,} subjects.\n"
    )


def _lapses() -> str:
    table = _read("results/per_protocol_lapses")
    table["cell"] = table["coverage"].map(_number) + " (" + table["bias"].map(_number) + ")"
    wrong = table.query("estimator == 'named wrongly' and target == 'risk, controls'")
    right = table.query("estimator == 'named rightly'")
    cells = pd.concat([right, wrong.assign(target="risk, with the other kind named")])
    wide = cells.pivot_table("cell", ["visits", "lapses"], "target", aggfunc="first", sort=False)
    wide = wide.reset_index().assign(lapses=lambda x: "``" + x["lapses"] + "``")
    return rst_table(wide.rename(columns=_capitalized)) + (
        f"There are {right['runs'].max():,} runs, or {wrong['runs'].max():,} in the last column.\n"
    )


def _target_trials() -> str:
    table = _read("results/target_trials").rename(columns={"n": "people", "estimator": "analysis"})
    cells = table["coverage"].map(_number) + " (" + table["bias"].map(_number) + ")"
    return _wide(table.assign(cell=cells), ["design", "analysis", "people"], "target")


def _steps() -> str:
    table = _read("results/target_trial_steps")
    table[["step", "rows"]] = table["estimator"].str.split(": ", expand=True)
    cells = table["bias"].map(_number) + " (" + table["bias_mcse"].map(_number) + ")"
    return _wide(table.assign(cell=cells), ["step", "rows"], "target")


def _alarms() -> str:
    """Tabulate how often each check finds a fault that is there, or one that is not."""
    rows = []

    def add(check: str, truth: str, rates: pd.DataFrame, column: str = "rejection") -> None:
        rows.append([check, truth, _range(rates["runs"], "{:,}"), _range(rates[column])])

    fits = _read("results/diagnostics")
    wrong = fits["feature"].isin(["square", "step", "product"])
    models = ("the model lacks a " + fits["feature"]).where(wrong, "the model is right")
    for check, column in [("Any warning of the fit", "any"), ("Scores agree", "scores")]:
        for truth, rates in fits.groupby(models, sort=False):
            add(check, truth, rates, column)
    for truth, rates in _read("results/overlap").query("estimator == 'default'").groupby("design"):
        add("Events beyond the overlap", truth, rates, "warned_of_overlap")
    for truth, rates in _read("results/per_protocol_alarms").groupby("truth"):
        add("Mean weight, or balance by period", truth, rates, "warned")
    strains = _read("results/prognostic").query(
        f"study == 'strain' and {_PROGNOSTIC}", engine="python"
    )
    strains = strains.assign(rejection=strains["warned"] / strains["runs"])
    truths = np.where(
        strains["design"].str.contains("opposite|alone"),
        "the score misses the confounding",
        "other designs that strain the score",
    )
    for truth, rates in strains.groupby(truths):
        add("Any warning of ``cal_prognostic``", str(truth), rates)
    censoring = _rates("censoring").query("estimator == 'censoring_test, power'")
    add("Censoring", "censoring depends on the confounders", censoring)
    for (test, truth), rates in _rates("entry").groupby(["target", "design"], sort=False):
        if not truth.startswith("unrelated"):
            add(f"Delayed entry: {test}", truth, rates)
    power = _rates("subgroups").query("measure == 'power'")
    events = np.where(power["design"] == "few events", "90 events", "550 events")
    for (test, count), rates in power.groupby(["target", events]):
        add(_capitalized(test), f"the effect varies; {count}", rates)
    return rst_table(pd.DataFrame(rows, columns=["Check", "Truth", "Runs", "Alarms"]))


def _marks(table: pd.DataFrame) -> str:
    marks = pd.concat(table[f"{name}_mark"][table[f"{name}_paper"].notna()] for name in MEASURES)
    counts = marks.value_counts()
    fits = table.groupby(KEYS[:-1])[["runs", "failures"]].max().sum()
    return (
        f"Of {len(marks):,} published figures, {len(marks) - counts['']} are marked: "
        f"{counts.get('L', 0)} with L, {counts.get('F', 0)} with F "
        f"and {counts.get('U', 0)} with U. "
        f"Chance alone would mark about {0.0027 * len(marks):.0f}. "
        f"Of {fits['runs']:,} fits, {fits['failures']:,} failed. {_limits()}\n"
    )


def _limits() -> str:
    """The paper's error is that of a mean of 20 samples, with about the SD that it prints."""
    published = _read("published/limits").query("p == 10").drop(columns="p")
    table = _read("results/limits").merge(published, on=["case", "estimator", "target"])
    theirs = np.where(table["target"] == "theta", 0.002, 0.001) / np.sqrt(20)
    error = np.sqrt(table["mcse"] ** 2 + (table["estimator"] != "truth") * theirs**2 + ROUNDING**2)
    apart = (table["value_x"] - table["value_y"]).abs() > 3 * error
    return f"Of {len(table)} published true values and limits, {(~apart).sum()} agree."


def _paper_theta(table: pd.DataFrame) -> str:
    rows = table[table["target"] == "theta"].sort_values(["p", "n", "case"], kind="stable")
    cells = {"p": rows["p"], "n": rows["n"], "Case": rows["case"], "Estimator": rows["estimator"]}
    cells["Runs"] = rows["runs"].map("{:,}".format)
    for theirs in ("bias", "sd", "root_mean_variance", "coverage95"):
        ours, heading = MEASURES[theirs]
        values = rows[[ours, f"{theirs}_paper", f"{theirs}_mark"]].to_numpy()
        cells[heading] = [_beside(*row) for row in values]
    return rst_table(pd.DataFrame(cells))


def paper_csv() -> str:
    """Return every figure of the paper's tables: ours, the published one, and any mark."""
    names = {}
    for theirs, (ours, _) in MEASURES.items():
        names |= {ours: theirs} | {x: x for x in (f"{theirs}_paper", f"{theirs}_mark")}
    table = comparison()[[*KEYS, "runs", *names]].rename(columns=names)
    return table.to_csv(index=False, float_format="%.4f", lineterminator="\n")


def tables() -> dict[str, str]:
    paper = comparison()
    return {
        "verdicts": _verdicts(),
        "mistakes": _mistakes(),
        "hard": _hard(),
        "precision": _precision(),
        "strains": _prognostic("strain", {"ml": _FITS["ml"]}),
        "trials": _prognostic("trial", {"unadjusted": "Unadjusted"}),
        "small_samples": _small_samples(),
        "augmented": _augmented(),
        "per_protocol": _per_protocol(),
        "lapses": _lapses(),
        "target_trials": _target_trials(),
        "steps": _steps(),
        "alarms": _alarms(),
        "marks": _marks(paper),
        "paper": _paper_theta(paper),
    }
