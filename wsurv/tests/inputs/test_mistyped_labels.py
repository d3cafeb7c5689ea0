"""Two ways to write one label, in a comparison of columns or among ids; and repeated people."""

import numpy as np
import pandas as pd
import pytest

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.test_visits import VISITS, model

ARM = VISITS.arm.map({0: "Placebo", 1: "Drug"})
DRUG = ARM.where(VISITS.kept, "Other")
SLIP = (VISITS.index % 41 == 2) & (DRUG == "Drug")
NHEFS = (
    wsurv.datasets.load_nhefs()
    .rename_axis("pid")
    .reset_index()[["pid", "months", "death", "qsmk", "age"]]
)
DEATH = "Surv(months, death) ~ qsmk"


def kept(data, left="drug == given"):
    return model(data, adherence=f"{left} ~ lab")._sample.time


def follow(message, data, *names):
    """Run the call that a message gives for merging labels, on each of the columns `names`."""
    call = message.split("merge them with ")[1].split(". Do the same")[0].split(". They")[0]
    merged = {x: eval("column" + call.split("]", 1)[1], {"column": data[x]}) for x in names}
    return data.assign(**merged)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("slip", ["drug ", "Drug\xa0", "\ufeffDrug"])
def test_a_slip_in_compared_columns_is_no_lapse(slip, dtype):
    data = VISITS.assign(given=ARM.astype(dtype), drug=DRUG.mask(SLIP, slip).astype(dtype))
    with raises("look_alike_labels") as caught:
        kept(data)
    mended = follow(str(caught.value), data, "drug", "given")
    assert (kept(mended) == kept(VISITS, "kept")).all()


@pytest.mark.parametrize("form", ["{}", "{:02d}", "{:.1f}"])
def test_numbers_are_not_compared_with_their_text(form):
    data = VISITS.assign(given=VISITS.arm, drug=VISITS.arm.where(VISITS.kept, 2).map(form.format))
    with raises("look_alike_labels") as caught:
        kept(data)
    mended = follow(str(caught.value), data, "drug", "given")
    assert (kept(mended) == kept(VISITS, "kept")).all()


@pytest.mark.parametrize("form", ["{:05d}", "{:.1f}", "{} "])
def test_one_id_written_in_two_ways(form):
    ids = VISITS.patient.map(form.format).where(VISITS.start < 2, VISITS.patient.astype(str))
    data = VISITS.assign(patient=ids)
    with warns("look_alike_labels") as found:
        model(data)
    assert model(follow(str(found[0]), data, "patient"))._sample.nobs == 300


def test_ids_whose_zeros_matter_are_different():
    ids = VISITS.patient.map(lambda x: f"{x // 2}.{'01' if x % 2 else '1'}")
    assert model(VISITS.assign(patient=ids))._sample.nobs == 300


@pytest.mark.parametrize("name", ["trial", "trial_id", "cohort", "study", "site"])
def test_the_same_people_in_several_trials(name):
    rng = np.random.default_rng(0)
    trials = [
        NHEFS.assign(**{name: k}, months=NHEFS.months + k, qsmk=rng.permutation(NHEFS.qsmk))
        for k in range(3)
    ]
    data = pd.concat(trials, ignore_index=True)
    with warns("repeated_subjects"):
        wsurv.HazardRatio.from_formula(DEATH, data)
    wsurv.HazardRatio.from_formula(DEATH, data, cluster="pid")


def test_studies_that_number_their_own_subjects():
    data = NHEFS.assign(study=NHEFS.pid // 550, pid=NHEFS.pid % 550)
    wsurv.HazardRatio.from_formula(DEATH, data, confounders="age")
