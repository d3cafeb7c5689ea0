"""Performance measures by hand, and their Monte Carlo errors by repetition."""

import numpy as np
import pandas as pd
import pytest

from wsurv.exceptions import DataError
from wsurv.simulation import summarize, true_values
from wsurv.tests.codes import warns

nan = np.nan
COLUMNS = ["run", "estimator", "target", "estimate", "se", "lower", "upper", "pvalue"]


def study(*rows):
    return pd.DataFrame(rows, columns=COLUMNS).assign(warning=None, error=None, seed=0)


@pytest.fixture
def rows():
    rows = study(
        (0, "a", "t", 1, 1, 0, 2, nan),  # covers 2, at the edge
        (1, "a", "t", 2, 1, 1, 3, nan),  # covers
        (2, "a", "t", 6, 4, 3, 8, nan),  # misses
        (3, "a", "t", 3, nan, nan, nan, nan),  # no interval
        (4, "a", None, nan, nan, nan, nan, nan),
        (0, "a", "test", nan, nan, nan, nan, 0.01),
        (1, "a", "test", nan, nan, nan, nan, 0.06),
        (2, "a", "test", nan, nan, nan, nan, nan),
        (0, "b", "t", 7, 1, 6, 8, 0.01),
        (0, "c", None, nan, nan, nan, nan, nan),
        (1, "c", None, nan, nan, nan, nan, nan),
    )
    rows.loc[rows["target"].isna(), "error"] = "EstimationError: none"
    rows.loc[[0, 4, 5], "warning"] = "careful"
    return rows


def test_estimates_worked_by_hand(rows):
    assert summarize(rows, {"t": 2}).loc[("a", "t")].dropna().to_dict() == pytest.approx(
        {
            "truth": 2,
            "runs": 5,
            "failures": 2,
            "warned": 2,
            "bias": 1,
            "bias_mcse": np.sqrt(14 / 3 / 4),
            "sd": np.sqrt(14 / 3),
            # The squared deviations 4, 1, 9, 0 have variance 49/3.
            "sd_mcse": 4 / 3 * np.sqrt(49 / 3 / 4) / (2 * np.sqrt(14 / 3)),
            "mean_se": 2,
            "mean_se_mcse": 1,
            "root_mean_variance": np.sqrt(6),
            "root_mean_variance_mcse": 5 / (2 * np.sqrt(6)),
            "coverage": 2 / 5,
            "coverage_mcse": np.sqrt(6 / 125),
            "length": 3,
            "length_mcse": 1,
        }
    )


def test_a_test_needs_no_truth_and_counts_every_run(rows):
    assert summarize(rows, {"t": 2}).loc[("a", "test")].dropna().to_dict() == pytest.approx(
        {"runs": 5, "failures": 3, "warned": 2, "rejection": 0.2, "rejection_mcse": 0.032**0.5}
    )


def test_an_estimator_that_always_fails_is_listed(rows):
    line = summarize(rows, {"t": 2}).xs("c")
    assert line[["runs", "failures", "coverage"]].to_numpy().tolist() == [[2, 2, 0]]


@pytest.mark.parametrize(
    "truth", [{"t": 2, ("b", "t"): 7.5}, pd.Series({("a", "t"): 2, ("b", "t"): 7.5})]
)
def test_an_estimator_can_be_judged_against_its_own_limit(rows, truth):
    summary = summarize(rows, truth)
    assert summary.loc[("a", "t"), "bias"] == 1
    assert summary.loc[("b", "t"), ["bias", "coverage", "rejection"]].tolist() == [-0.5, 1, 1]


def test_a_case_supplies_the_truth_at_any_time():
    rows = study((0, "a", "theta", 0, 1, -2, 2, nan), (0, "a", "S1(37)", 0, 1, -2, 2, nan))
    expected = true_values("C2", times=37)[["theta", "S1(37)"]]
    assert summarize(rows, "C2")["truth"].tolist() == expected.tolist()


def test_an_unknown_truth_leaves_bias_and_coverage_blank(rows):
    line = summarize(rows, {"t": nan}).loc[("a", "t")]
    assert line[["bias", "coverage"]].isna().all()
    assert line["length"] == 3


def test_an_unbounded_interval_covers_but_an_infinite_estimate_fails():
    rows = study((0, "a", "t", 1, 1, 0, np.inf, nan), (1, "a", "t", np.inf, 1, 0, np.inf, nan))
    line = summarize(rows, {"t": 2}).loc[("a", "t")]
    assert line[["failures", "bias", "coverage", "length"]].tolist() == [1, -1, 0.5, np.inf]


def test_runs_under_several_seeds_add_up(rows):
    line = summarize(pd.concat([rows, rows.assign(seed=1)]), {"t": 2}).loc[("a", "t")]
    assert line[["runs", "failures", "warned", "coverage"]].tolist() == [10, 4, 4, 0.4]


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    studies, runs = 400, 500
    rng = np.random.default_rng(0)
    # Heavy tails: the normal-theory error of a standard deviation is 37% too small here.
    estimate = rng.laplace(size=studies * runs)
    se = rng.gamma(9, 0.15, size=studies * runs)
    rows = pd.DataFrame(
        {
            "run": np.tile(np.arange(runs), studies),
            "estimator": "a",
            "target": np.repeat(np.arange(studies), runs).astype(str),
            "estimate": estimate,
            "se": se,
            "lower": estimate - 2 * se,
            "upper": estimate + 2 * se,
            "pvalue": rng.random(studies * runs) ** 2,
        }
    ).assign(warning=None, error=None, seed=0)
    summary = summarize(rows, dict.fromkeys(rows["target"].unique(), 0))
    for name in ["bias", "sd", "mean_se", "root_mean_variance", "coverage", "length", "rejection"]:
        ratio = summary[f"{name}_mcse"].mean() / summary[name].std()
        assert abs(ratio - 1) < 4 / np.sqrt(2 * studies), name


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"T": 2}, "no value for target 't' of estimator 'a'. Did you mean 'T'"),
        ("C3", "Valid choices"),
        (2.0, "truth must be"),
        (pd.Series([1, 2], ["t", "t"]), "several values"),
    ],
)
def test_bad_truth(rows, truth, message):
    with pytest.raises(DataError, match=message):
        summarize(rows, truth)


def test_rows_of_two_studies_are_refused(rows):
    with pytest.raises(DataError, match="twice"):
        summarize(pd.concat([rows, rows]), {"t": 2})


def test_another_level_worked_by_hand(rows):
    z = 1.959963984540054
    wald = study(
        *[
            (i, "a", "t", x, 1, x - z, x + z, p)
            for i, (x, p) in enumerate([(0, 1), (1.6, 0.11), (-1.7, 0.09), (2, 0.046)])
        ]
    )
    line = summarize(wald, {"t": 0}, alpha=0.1).iloc[0]
    assert line[["coverage", "length", "rejection"]].tolist() == pytest.approx([0.5, 3.289707, 0.5])
    assert summarize(wald, {"t": 0}).iloc[0][["coverage", "rejection"]].tolist() == [0.75, 0.25]
    with warns("limits_replaced", match="of a, b are"):
        summarize(rows, {"t": 2}, alpha=0.1)
