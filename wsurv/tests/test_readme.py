"""The README's figures are those of the stored studies and benchmarks."""

from pathlib import Path

import pandas as pd
import pytest

import wsurv

ROOT = Path(wsurv.__file__).parents[1]
pytestmark = pytest.mark.skipif(not (ROOT / "validation").exists(), reason="this is no clone")

# Each row of the README's table, with its study and the query that finds its results.
DESIGNS = {
    "The paper's design": ("hard_paper", "n == 1000 and target == 'theta'"),
    "Everyday, 60 terms": ("hard", "design == '1,000, 60 terms' and target == 'theta, effect'"),
    "Poor overlap": ("overlap", "design == 'poor overlap' and target == 'theta'"),
}


def readme():
    """Return the README's text on one line, with single spaces."""
    return " ".join((ROOT / "README.rst").read_text("utf-8").split())


def results(design):
    """Return a design's results for theta by fit. The fit "ml" is the usual analysis."""
    study, query = DESIGNS[design]
    rows = pd.read_csv(ROOT / f"validation/results/{study}.csv").query(query)
    rows = rows.set_index(rows["estimator"].str.removesuffix(", ATE"))
    return rows.loc[["ml", "default", "cal_prognostic", "stacked"]]


@pytest.mark.parametrize("design", DESIGNS)
def test_the_table_has_the_stored_coverage_and_length(design):
    rows = results(design)
    ratios = rows["length"] / rows.loc["ml", "length"]
    cells = [f"{x:.3f} ({ratio:.2f})" for x, ratio in zip(rows["coverage"], ratios, strict=True)]
    assert " ".join([design, *cells]) in readme()
    assert 'Cohort Usual IPTW Default ``cal_prognostic`` ``fit("ml")``' in readme()
    assert (rows["runs"] == 1000).all()


def test_the_shortfall_for_restricted_means_is_the_stored_one():
    rows = pd.read_csv(ROOT / "validation/results/overlap.csv").query(
        "design == 'poor overlap' and target == 'restricted mean'"
    )
    for coverage in rows.set_index("estimator").loc[["default", "cal_prognostic"], "coverage"]:
        assert f"cover only {coverage:.2f} for the restricted mean" in readme()


def test_the_claims_of_speed_hold_in_the_stored_benchmarks():
    figures = pd.read_csv(ROOT / "benchmarks/results/figures.csv")
    main_job = figures[figures["case"].str.startswith("Main job, n=43,058, 101 covariates")]
    beside_r = main_job[main_job["peer_name"] == "R glm, survfit, coxph"]
    ours, theirs = beside_r["wsurv"].item(), beside_r["peer"].item()
    assert (
        "43,058 synthetic subjects with 101 covariates take under a second on one thread, "
        "and under a third of R's time."
    ) in readme()
    assert ours < 1
    assert ours < theirs / 3
