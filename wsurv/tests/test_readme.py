"""The README's figures are those of the stored studies and benchmarks."""

from pathlib import Path

import pandas as pd
import pytest

import wsurv

ROOT = Path(wsurv.__file__).parents[1]
pytestmark = pytest.mark.skipif(not (ROOT / "validation").exists(), reason="this is no clone")


def readme():
    """Return the README's text on one line, with single spaces."""
    return " ".join((ROOT / "README.rst").read_text("utf-8").split())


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
