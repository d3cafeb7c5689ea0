"""Data that can be fitted, but most likely not as the user meant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.core.notes import collected
from wsurv.exceptions import DataError
from wsurv.tests.codes import raises

DATA = wsurv.datasets.load_nhefs()[["months", "death", "qsmk", "age", "wt71"]]
ROW = np.arange(len(DATA))
HR, RISKS = wsurv.HazardRatio.from_formula, wsurv.CumulativeIncidence.from_formula
DEATH = "Surv(months, death) ~ qsmk"


def codes(build, *arguments, **options):
    with collected(silently=True) as notes:
        build(*arguments, **options)
    return [note.code for note in notes]


@pytest.mark.parametrize("name", ["CNSR", "OS_CNSR", "PFSCNSR", "censored", "isCensored", "censor"])
def test_reasons_for_censoring_are_not_taken_for_causes_in_silence(name):
    data = DATA.assign(**{name: (1 - DATA.death) * (1 + ROW % 2)})
    formula = f"Surv(months, {name}) ~ qsmk"
    assert codes(RISKS, formula, data) == codes(HR, formula, data, cause=1) == ["censoring_flag"]
    assert codes(wsurv.CumulativeIncidence, data.months, data[name], data.qsmk)
    with raises("status_coding", DataError, match="ADaM"):
        HR(formula, data)
    assert not codes(RISKS, formula, data, censored=[1, 2])
    assert not codes(RISKS, f"Surv(months, {name} == 0) ~ qsmk", data)


@pytest.mark.parametrize("name", ["cens", "uncensored", "not_censored", "status"])
def test_other_names_of_events_are_believed(name):
    assert not codes(HR, f"Surv(months, {name}) ~ qsmk", DATA.rename(columns={"death": name}))


@pytest.mark.parametrize("name", ["USUBJID", "patient_id", "PatientID", ".id", "seqn", "enrolid"])
def test_repeated_subjects(name):
    one = DATA.assign(**{name: ROW}, site=ROW % 30)
    twice = pd.concat([one, one.assign(months=one.months / 2)], ignore_index=True)
    terms = {"confounders": "age + wt71"}
    for data in (twice, twice.set_index(name), pd.concat([one] * 5)):
        assert codes(HR, DEATH, data, **terms) == ["repeated_subjects"]
    assert codes(wsurv.PropensityScore.from_formula, "qsmk ~ wt71", twice) == ["repeated_subjects"]
    assert codes(HR, DEATH, twice, cluster=twice.index % 7, **terms) == ["repeated_subjects"]
    for options in ({"cluster": name}, {"cluster": "site"}, {"subset": twice.index < len(one)}):
        assert not codes(HR, DEATH, twice, **terms, **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"hospital_id": ROW % 40, "pair_id": ROW // 2, "STUDYID": "A", "covid": ROW % 2},
        {"SITEID": ROW % 9, "SUBJID": ROW // 9},
        {"id": np.where(ROW % 2, ROW, np.nan)},
    ],
)
def test_other_labels_may_repeat(columns):
    assert not codes(HR, DEATH, DATA.assign(**columns), confounders="age")


@pytest.mark.parametrize("slip", ["alive.", "alvie", "ded", "dead;"])
def test_a_mistyped_status(slip):
    data = DATA.assign(fate=DATA.death.map({0: "alive", 1: "dead"}).mask(ROW == 0, slip))
    with pytest.warns(wsurv.WsurvWarning, match=f"'{slip}' \\(1 of the rows\\) resembles"):
        RISKS("Surv(months, fate) ~ qsmk", data, censored="alive")
    event = "fate != 'alive'" if slip[0] == "a" else "fate == 'dead'"
    assert codes(HR, f"Surv(months, {event}) ~ qsmk", data) == ["typing_slip"]


@pytest.mark.parametrize(
    ("rare", "warned"), [(99, True), (-1, True), (1.5, True), (2, False), (3, False)]
)
def test_a_stray_code(rare, warned):
    data = DATA.assign(fate=np.where(ROW == 0, rare, DATA.death))
    assert bool(codes(RISKS, "Surv(months, fate) ~ qsmk", data)) == warned


def test_empty_rows_are_no_subjects():
    padded = DATA.reindex(range(3000)).assign(record_id=np.arange(3000) % len(DATA))
    fit = HR(DEATH, padded, confounders="age", missing="raise").fit()
    assert_allclose(fit.params, HR(DEATH, DATA, confounders="age").fit().params)
    flow = {"in the data": 3000, "empty rows": 1371, "analysed": 1629}
    score = wsurv.PropensityScore.from_formula("qsmk ~ age", padded).fit()
    arrays = wsurv.HazardRatio(padded.months, padded.death, padded.qsmk, padded[["age"]])
    for model in (fit.model, HR(DEATH, padded, propensity=score), arrays):
        assert model._sample.source.flow == flow
        assert not model._sample.source.missing
    padded.loc[2000, "age"] = 50
    with pytest.warns(wsurv.WsurvWarning, match="Dropped 1 of 1,630"):
        HR(DEATH, padded, confounders="age")


@pytest.mark.parametrize("text", [object, "category"])
def test_empty_rows_may_have_blank_text_and_a_site(text):
    words = {"sex": np.where(ROW % 2, "f", "m"), "qsmk": DATA.qsmk.map({0: "no", 1: "yes"})}
    padded = DATA.assign(**words).reindex(range(2000)).assign(site=np.arange(2000) % 80)
    padded = padded.fillna(dict.fromkeys(words, "")).astype(dict.fromkeys(words, text))
    options = {"treated": "yes", "cluster": "site", "missing": "raise"}
    score = wsurv.PropensityScore.from_formula("qsmk ~ sex", padded, **options)
    for model in (score, HR(DEATH, padded, confounders="age + sex", **options)):
        assert model.fit().flow_table().loc["empty rows", "rows"] == 371


def test_a_flag_of_censoring_is_turned_round_with_all_its_reasons():
    data = DATA.assign(CNSR=(1 - DATA.death) * (1 + ROW % 2))
    assert codes(RISKS, "Surv(months, 1 - CNSR) ~ qsmk", data) == ["censoring_flag"]
    assert codes(HR, "Surv(months, CNSR != 1) ~ qsmk", data) == ["censoring_flag"]
    assert not codes(HR, "Surv(months, 1 - CNSR) ~ qsmk", DATA.assign(CNSR=1 - DATA.death))
    assert not codes(wsurv.HazardRatio, data.months, data.CNSR == 0, data.qsmk)
    assert codes(wsurv.HazardRatio, data.months, (data.CNSR > 0).rename("censored"), data.qsmk)


@pytest.mark.parametrize("keys", [None, range(25)])
def test_stacked_imputations_are_known_by_their_index(keys):
    stack = pd.concat([DATA.assign(wt71=DATA.wt71 + k) for k in range(25)], keys=keys)
    assert codes(HR, DEATH, stack, confounders="wt71") == ["repeated_subjects"]
    assert codes(wsurv.HazardRatio, stack.months, stack.death, stack.qsmk) == ["repeated_subjects"]


def test_resamples_and_joined_cohorts_are_no_stack():
    halves = pd.concat([DATA[:800], DATA[800:1600].reset_index(drop=True)])
    for data in (halves, DATA.sample(frac=3, replace=True, random_state=0)):
        assert not codes(HR, DEATH, data, confounders="age")


def test_an_opposite_is_no_typing_slip():
    fate = DATA.death.map({0: "alive", 1: "related"}).mask(ROW < 9, "unrelated")
    assert not codes(RISKS, "Surv(months, fate) ~ qsmk", DATA.assign(fate=fate), censored="alive")


def test_a_person_in_several_trials_needs_a_cluster_even_with_an_id():
    trials = pd.concat([DATA.assign(patient=ROW)] * 2, ignore_index=True).reset_index(names="spell")
    visits = pd.concat([trials.assign(start=0, months=0.5, death=0), trials.assign(start=0.5)])
    formula = "Surv(start, months, death) ~ qsmk"
    assert codes(HR, formula, visits, id="spell") == ["repeated_subjects"]
    assert not codes(HR, formula, visits, id="spell", cluster="patient")
