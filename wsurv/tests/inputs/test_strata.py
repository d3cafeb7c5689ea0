"""``sampling_strata=``."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import wsurv
from wsurv.exceptions import DataError
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.frames import FORMULA, clean, read

# Four strata of 30 rows, each with the clusters 0, 1 and 2.
DATA = clean(120).assign(stratum=np.arange(120) // 30, psu=np.arange(120) // 10 % 3)
SURVEY = {"sampling_strata": "stratum", "cluster": "psu"}


def test_clusters_are_nested_in_strata():
    sample = read(DATA, **SURVEY)
    assert_array_equal(sample.cluster, np.arange(120) // 10)
    assert_array_equal(sample.strata.stratum, DATA.stratum)
    assert sample.strata.n_clusters.tolist() == [3] * 4


def test_without_clusters_each_row_is_one():
    sample = read(DATA, sampling_strata="stratum", subset=DATA.index >= 10)
    assert sorted(sample.cluster) == list(range(110))
    assert sample.strata.n_clusters.tolist() == [30] * 4


def test_clusters_without_analysed_rows_count_and_such_strata_do_not():
    data = DATA.assign(w=DATA.w.mask(DATA.index < 10, 0), age=DATA.age.mask(DATA.index // 10 == 1))
    data.loc[119, "stratum"] = 9
    with warns("missing_values"):
        sample = read(data, sampling_weights="w", subset=data.index < 70, **SURVEY)
    assert_array_equal(sample.cluster, np.arange(50) // 10)
    assert sample.strata.n_clusters.tolist() == [3] * 3
    assert sample.take(np.arange(10, 30)).strata.n_clusters.tolist() == [3] * 3


@pytest.mark.parametrize("dtype", [int, str, "category"])
def test_the_remedy_for_a_stratum_with_one_cluster_works(dtype):
    data = DATA.iloc[20:].astype({"stratum": dtype})
    with raises("few_clusters", DataError, match=r"psu.*subset=") as caught:
        read(data, **SURVEY)
    call = re.search(r"as in (.*)\.$", str(caught.value))[1]
    sample = eval(f"read(data, {call})", {"read": read, "data": data})
    assert sample.strata.n_clusters.tolist() == [4, 3, 3]


def test_swapped_strata_and_clusters():
    with pytest.raises(DataError, match="swapped"):
        read(DATA.assign(psu=np.arange(120) // 10), sampling_strata="psu", cluster="stratum")


@pytest.mark.parametrize(
    "kind",
    [wsurv.HazardRatio, wsurv.SurvivalCurves, wsurv.CumulativeIncidence, wsurv.AIPWSurvivalCurves],
)
def test_every_form_of_every_model_takes_strata(kind):
    arrays = {option: DATA[name] for option, name in SURVEY.items()}
    plain = wsurv.PropensityScore.from_formula("drug ~ age", DATA).fit("ml")
    scores = [
        wsurv.PropensityScore.from_formula("drug ~ age", DATA[::-1], **SURVEY).fit("ml"),
        wsurv.PropensityScore(DATA.drug, DATA[["age"]], **arrays).fit("ml"),
    ]
    models = [
        kind.from_formula(FORMULA, DATA, confounders="age", **SURVEY),
        kind(DATA.time, DATA.event, DATA.drug, DATA[["age"]], **arrays),
        kind.from_formula(FORMULA, DATA, propensity=plain, **SURVEY),
        *(
            kind.from_formula(FORMULA, DATA, propensity=score, **options)
            for score in scores
            for options in ({}, SURVEY, {"cluster": "psu"})
        ),
    ]
    for model in models:
        assert_array_equal(model._sample.cluster, np.arange(120) // 10)
        assert_array_equal(model._sample.strata.stratum, DATA.stratum)


def test_strata_must_be_those_of_a_reused_fit():
    score = wsurv.PropensityScore.from_formula("drug ~ age", DATA, sampling_strata="stratum").fit()
    with raises("propensity_mismatch", DataError, match=r"cluster=.*sampling_strata="):
        wsurv.HazardRatio.from_formula(FORMULA, DATA, propensity=score, sampling_strata="site")
