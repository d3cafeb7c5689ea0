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


def rst_table(table: pd.DataFrame, *, compact: bool = True) -> str:
    lines = [".. list-table::", "   :header-rows: 1", *["   :class: figures"] * compact, ""]
    for row in [table.columns, *table.to_numpy()]:
        lines += [f"   {' *'[at == 0]} - {cell}".rstrip() for at, cell in enumerate(row)]
    return "\n".join(lines) + "\n\n"


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / f"{name}.csv")


def _heading(name: str) -> str:
    return name if name in ("n", "p") else name.capitalize()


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


def _marks(table: pd.DataFrame) -> str:
    marks = pd.concat(table[f"{name}_mark"][table[f"{name}_paper"].notna()] for name in MEASURES)
    counts = marks.value_counts()
    return (
        f"Of {len(marks):,} published figures, {len(marks) - counts['']} are marked: "
        f"{counts.get('L', 0)} with L, {counts.get('F', 0)} with F "
        f"and {counts.get('U', 0)} with U. "
        f"Chance alone would mark about {0.0027 * len(marks):.0f}.\n"
    )


def _paper_tables(table: pd.DataFrame) -> str:
    text = ""
    for (p, n, case), rows in table.groupby(["p", "n", "case"]):
        title = f"p={p}, n={n}, {case}"
        rows = rows.sort_values("target", key=_target_order, kind="stable")
        cells = {"Target": rows["target"], "Estimator": rows["estimator"]}
        for theirs, (ours, heading) in MEASURES.items():
            values = rows[[ours, f"{theirs}_paper", f"{theirs}_mark"]].to_numpy()
            cells[heading] = [_beside(*row) for row in values]
        text += f"{title}\n{'~' * len(title)}\n\n" + rst_table(pd.DataFrame(cells))
    return text


def _target_order(targets: pd.Series) -> pd.Series:
    order = ["theta", *(f"S{arm}({time})" for arm in (1, 0) for time in (60, 90, 120))]
    return targets.map(order.index)


def _limits() -> str:
    """The paper's error is that of a mean of 20 samples, with about the SD that it prints."""
    published = _read("published/limits").query("p == 10").drop(columns="p")
    table = _read("results/limits").merge(published, on=["case", "estimator", "target"])
    theirs = np.where(table["target"] == "theta", 0.002, 0.001) / np.sqrt(20)
    error = np.sqrt(table["mcse"] ** 2 + (table["estimator"] != "truth") * theirs**2 + ROUNDING**2)
    table["mark"] = np.where((table["value_x"] - table["value_y"]).abs() > 3 * error, "T", "")
    table["cell"] = [_beside(*row) for row in table[["value_x", "value_y", "mark"]].to_numpy()]
    return _wide(table, ["case", "estimator"], "target")


def _wide(table: pd.DataFrame, rows: list[str], column: str) -> str:
    wide = table.pivot_table("cell", rows, column, aggfunc="first", sort=False).fillna("")
    return rst_table(
        wide.reset_index().rename(columns=dict(zip(rows, map(_heading, rows), strict=True)))
    )


def _refit(table: pd.DataFrame) -> str:
    papers = table["estimator"].isin(["rca", "rcal_lin"]) & (table["runs"] >= 1000)
    rows = table[(table["p"] == 200) & (papers | (table["estimator"] == "refit"))]
    rows = rows.assign(
        estimator=rows["estimator"].where(rows["estimator"] == "refit", "paper's"),
        design=rows["case"] + ", n=" + rows["n"].astype(str),
        cell=rows["coverage"].map(_number) + " (" + rows["bias"].map(_number) + ")",
    )
    rows = rows.sort_values(["estimator", "n"], ascending=[False, True])
    return _wide(rows, ["estimator", "design"], "target")


def _many_terms() -> str:
    table = _read("results/many_terms")
    figures = table[["bias", "sd", "mean_se", "coverage"]].apply(lambda x: x.map(_number))
    rows = pd.concat([table[["design", "target", "runs"]], figures], axis=1)
    headings = ["Slopes", "Target", "Runs", "Bias", "SD", "Mean SE", "Coverage"]
    return rst_table(rows.set_axis(headings, axis=1))


def _censoring_hard() -> str:
    table = _read("results/censoring_hard")
    table[["estimator", "variant"]] = table["estimator"].str.split(": ", expand=True)
    coverage, bias, sd = (table[name].map(_number) for name in ("coverage", "bias", "sd"))
    cells = table.assign(cell=coverage + " (" + bias + ", " + sd + ")")
    return _wide(cells, ["design", "estimator"], "variant")


def _counts(table: pd.DataFrame) -> str:
    cells = table.groupby(["p", "estimator", "runs", "n", "case"])[["failures", "warned"]].max()
    totals = cells.reset_index().groupby(["p", "estimator"])[["runs", "failures", "warned"]].sum()
    return rst_table(totals.reset_index().rename(columns=_heading))


def _study(name: str) -> dict[str, str]:
    table = _read(f"results/{name}")
    tests, estimates = table[table["truth"].isna()], table[table["truth"].notna()]
    cells = estimates["coverage"].map(_number)
    if name == "censoring":
        cells += " (" + estimates["bias"].map(_number) + ")"
    rates = tests[["estimator", "target"]].assign(rejected=tests["rejection"].map(_number))
    layout = (["estimator"], "target") if name == "censoring" else (["target"], "estimator")
    return {
        name: _wide(estimates.assign(cell=cells), *layout),
        f"{name}_tests": rst_table(rates.set_axis(["Test", "Variant", "Rejected"], axis=1)),
    }


def _small_samples() -> str:
    table = _read("results/small_samples")
    fewest = table.groupby(["design", "method"])["answered"].min()
    counts = (
        f"Each row has {table['runs'].min():,} cohorts or more, and at least {fewest.min():,} got "
        "every answer.\n\n"
    )
    cells = table.assign(cell=table["level"].map(_number))
    return counts + _wide(cells, ["design", "method"], "target")


def _diagnostics() -> dict[str, str]:
    table = _read("results/diagnostics")
    features = {"weights": "right; sampling weights", "clusters": "right; 50 clusters", "": "right"}
    table["model"] = [features.get(x, f"lacks a {x}") for x in table["feature"].fillna("")]
    table["treated"] = table["treated"].map("{:.0%}".format)
    fits = table["fit"].str.replace("ate ", "ATE, ", n=1).str.replace("att ", "ATT, ")
    scores = table.assign(fit="Scores", any=table["scores"])
    cells = pd.concat([table.assign(fit=fits), scores])
    cells["cell"] = cells["any"].map(_number)
    variances = _read("results/diagnostics_variances")
    variances["warned"] = variances["warned"].map({True: "yes", False: "no"})
    variances[["coverage", "default"]] = variances[["coverage", "default"]].apply(
        lambda column: column.map(_number)
    )
    headings = ["Variance", "Warned", "Cohorts", "Coverage", "Plain fit"]
    return {
        "diagnostics": _wide(cells, ["model", "n", "terms", "treated"], "fit"),
        "diagnostics_variances": rst_table(variances.set_axis(headings, axis=1)),
    }


def _entry() -> str:
    table = _read("results/entry").set_index("design").drop(columns=["runs", "least tested"])
    return rst_table(table.apply(lambda x: x.map(_number)).reset_index().rename(columns=_heading))


def _hard() -> dict[str, str]:
    table = _read("results/hard")
    table[["fit", "estimand"]] = table["estimator"].str.split(", ", expand=True)
    table[["target", "effect"]] = table["target"].str.split(", ", expand=True)
    keys = ["design", "estimand", "target"]
    default, ml = (table[table["fit"] == fit] for fit in ("default", "ml"))
    rows = default.query("effect == 'effect'").set_index(keys)
    null, ml = default.query("effect != 'effect'").set_index(keys), ml.set_index(keys)
    coverage = rows["coverage"].map(_number) + " / " + null["coverage"].map(_number)
    lengths = (rows["median_length"] / ml["median_length"]).map("{:.2f}".format)
    lengths = rows["median_length"].map("{:.3g}".format) + " (" + lengths + "; "
    lengths += ml["coverage"].map(_number) + ")"
    answered = 1 - (default["failures"] / default["runs"]).max()
    paper = _read("results/hard_paper")
    return {
        "hard": _wide(coverage.rename("cell").reset_index(), keys[:2], "target")
        + f"In every cell, at least {answered:.1%} of runs gave a finite estimate.\n",
        "hard_lengths": _wide(lengths.rename("cell").reset_index(), keys[:2], "target"),
        "hard_paper": _wide(paper.assign(cell=paper["coverage"].map(_number)), ["n"], "target"),
    }


def _arms() -> str:
    table = _read("results/arms")
    rate = table["coverage"].fillna(table["rejection"])
    kinds = table["target"].str.replace(r" \d$", "s", regex=True)
    ranges = rate.groupby([table["arms"], kinds, table["estimator"]], sort=False).agg(
        lambda x: " to ".join(dict.fromkeys(map(_number, (x.min(), x.max()))))
    )
    return _wide(ranges.rename("cell").reset_index(), ["arms", "target"], "estimator")


def _competing() -> str:
    table = _read("results/competing")
    cells = table["coverage"].map(_number) + " (" + table["bias"].map(_number) + ")"
    cells = cells.where(table["coverage"].notna(), table["rejection"].map(_number))
    return _wide(table.assign(cell=cells), ["target"], "estimator")


def _imputation() -> str:
    table = _read("results/imputation")
    cells = {
        analysis.capitalize(): table[f"{analysis} coverage"].map(_number)
        + table[f"{analysis} median bias"].map(lambda bias: f" ({_number(bias)})")
        for analysis in ("pooled", "complete cases")
    }
    return rst_table(table[["design", "runs", "quantity"]].rename(columns=_heading).assign(**cells))


def _subgroups() -> str:
    table = _read("results/subgroups")
    level, power = (table[table["measure"] == name] for name in ("level", "power"))
    cells = [
        f"{x:.3f} ({y:.2f})" for x, y in zip(level["rejected"], power["rejected"], strict=True)
    ]
    return _wide(
        level.assign(cell=cells, target=level["target"].map(_heading)), ["design"], "target"
    )


def tables() -> dict[str, str]:
    table = comparison()
    return {
        "paper": _paper_tables(table),
        "marks": _marks(table),
        "limits": _limits(),
        "arms": _arms(),
        "competing": _competing(),
        **_hard(),
        "refit": _refit(table),
        "many_terms": _many_terms(),
        "censoring_hard": _censoring_hard(),
        "counts": _counts(table),
        "small_samples": _small_samples(),
        "entry": _entry(),
        "subgroups": _subgroups(),
        "imputation": _imputation(),
        **_study("effects"),
        **_study("censoring"),
        **_diagnostics(),
    }
