"""The tests of entry and of censoring on risk sets with entry times, and the cautions on them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh

from wsurv.estimators.methods import ML
from wsurv.exceptions import DataError
from wsurv.inference.checks import check_table
from wsurv.inputs.readers import sample_from_arrays
from wsurv.results.diagnostics.censoring import censoring_checks, censoring_test
from wsurv.results.diagnostics.entry import entry_cautions, entry_checks, entry_test
from wsurv.tests.codes import raises


def cohort(seed=0, n=600, on_term=0.0, on_frailty=0.0, censoring=0.0, periods=0):
    """Those who live to their entry, with two causes."""
    rng = np.random.default_rng(seed)
    x, z, frailty = rng.normal(size=(3, 5 * n))
    entry = 2 * rng.random(5 * n) ** np.exp(on_term * x + on_frailty * frailty)
    event = rng.exponential(np.exp(-0.8 * x - frailty))
    end = entry + rng.exponential(2 * np.exp(-censoring * x))
    if periods:
        entry, event, end = np.floor(periods * entry), *np.ceil([periods * event, periods * end])
    status = (event <= end) * rng.integers(1, 3, 5 * n)
    data = pd.DataFrame({"entry": entry, "exit": np.minimum(event, end), "status": status})
    data = data.assign(x=x, z=z, arm=rng.integers(2, size=5 * n), w=rng.uniform(0.5, 2, 5 * n))
    return data.query("entry < exit")[:n]


def sample_of(data, terms=("x", "z"), **options):
    exog = data[list(terms)] if terms else None
    options |= {"entry": data.entry, "competing": True}
    return sample_from_arrays(data.exit, data.status, data.arm, exog, **options)


def literal(at_risk, failed, terms, weights=None, guarded=False):
    """The score statistic from matrices of subjects by periods; with weights, by the sandwich."""
    w = np.ones(len(terms)) if weights is None else weights
    parts, model = np.zeros(terms.shape), 0
    for risk, fails in zip(at_risk.T, failed.T, strict=True):
        if fails.any():
            hazard = w @ fails / (w @ risk)
            centred = (terms - (w * risk) @ terms / (w @ risk)) * risk[:, None]
            parts += (w * (fails - hazard))[:, None] * centred
            model += hazard * (1 - hazard) * (centred.T * w**2) @ centred
    score = parts.sum(axis=0)
    if guarded:
        ratios, axes = eigh(parts.T @ parts, model)
        return np.sum((score @ axes) ** 2 / np.maximum(ratios, 1))
    return score @ np.linalg.solve(model if weights is None else parts.T @ parts, score)


@pytest.mark.parametrize("periods", [0, 4])
@pytest.mark.parametrize("weighted", [False, True])
def test_statistics_equal_the_literal_sums(periods, weighted):
    data = cohort(n=1200, periods=periods)
    start, horizon = np.array([0.25, 1.75]) * (periods or 1)
    sample = sample_of(data, sampling_weights=data.w if weighted else None, start=start)
    cut = sample_of(data, sampling_weights=data.w if weighted else None, horizon=horizon)
    for each in (sample, cut):
        entries, censorings = entry_test(each, [], None), censoring_test(each, ML, [], None)
        own = (each.arm == 1) & (each.entry < each.time)
        entry, exit, cause = (x[own, None] for x in (each.entry, each.time, each.cause))
        terms, w = each.confounders.matrix[own], each.case_weights[own]
        t, u, given = np.unique(exit), np.unique(entry), w if weighted else None
        at_risk, ends = (entry < t) & (t <= exit), exit == t
        expected = literal(at_risk & ~(ends & (cause > 0)), ends & (cause == 0), terms, given)
        assert_allclose(censorings.statistic[1], expected)
        expected = [literal((entry <= u) & (u < exit), entry == u, terms, w, guarded=True)]
        expected += [literal(at_risk, ends & (cause == c), entry, given) for c in (1, 2)]
        assert_allclose(entries.statistic[1], expected)


def text(test):
    return " ".join(repr(test).split())


def test_truncation_alone_is_no_finding():
    data = cohort(n=3000)
    assert np.corrcoef(data.entry, data.x)[0, 1] < -0.1
    assert "no evidence that entry is related" in text(entry_test(sample_of(data), [], None))
    assert all(check.holds for check in entry_checks(sample_of(data), []))


@pytest.mark.parametrize(
    ("design", "finding"),
    [({"on_term": 0.5}, "depends on the terms"), ({"on_frailty": 1}, "predicts the hazard of")],
)
def test_related_entry_is_found(design, finding):
    sample = sample_of(cohort(n=3000, **design))
    assert finding in text(entry_test(sample, [], None))
    assert finding in check_table(entry_checks(sample, []), sample).loc["entry", "advice"]


@pytest.mark.parametrize("start", [None, 0.5])
def test_terms_that_restate_entry_are_left_out(start):
    data = cohort().assign(age=lambda d: np.floor(50 + 10 * d.entry), old=lambda d: d.entry > 1)
    test = entry_test(sample_of(data, ["x", "age", "old"], start=start), [], None)
    assert "restate the time of entry: age, old" in text(test)
    assert test.df[0, "entry on terms"] == 1


def test_without_delayed_entry():
    data = cohort()
    with raises("not_available", DataError, match="entry"):
        entry_test(sample_from_arrays(data.exit, data.status > 0, data.arm), [], None)
    started = sample_from_arrays(data.exit, data.status > 0, data.arm, start=1)
    assert "nothing to test" in text(entry_test(started, [], None))
    assert not list(entry_checks(started, []))
    assert not entry_cautions(started)


@pytest.mark.parametrize(("censoring", "n"), [(0, 600), (1, 600), (0, 30)])
def test_censoring_advice_names_no_model_that_refuses_the_data(censoring, n):
    data = cohort(n=n, censoring=censoring)
    columns = (data.arm, data[["x", "z"]])
    for sample in (
        sample_from_arrays(data.exit, data.status > 0, *columns, entry=data.entry),
        sample_from_arrays(data.exit, data.status, *columns, competing=True),
    ):
        advice = [check.advice.text(sample) for check in censoring_checks(sample, ML, [])]
        assert "AIPW" not in " ".join([text(censoring_test(sample, ML, [], None)), *advice])


def cautions(data, **options):
    sample = sample_of(data, (), censored=0, **options)
    return [note.text(sample) for note in entry_cautions(sample)]


def advised(caution):
    return {name: float(x) for name, x in re.findall(r"(start|horizon)=(\d+(?:\.\d+)?)", caution)}


def with_rows(*rows):
    sound = cohort(periods=10).eval("entry = entry + 50\nexit = exit + 50")
    extra = pd.DataFrame(rows, columns=["entry", "exit", "status", "arm"])
    return pd.concat([sound, extra], ignore_index=True)


@pytest.mark.parametrize(
    ("rows", "finding", "options"),
    [
        ([(48, 49, 1, 1)], "only 1 at risk. That sends survival to 0", {"start": 50}),
        ([(40, 49, 1, 1), (40, 60, 0, 1)], "survival by 50%", {"start": 50}),
        ([(40, 45, 0, 0)], "arm=0 is at risk from 45 to 50", {"start": 50}),
        ([(30, 41 + k, 1, 0) for k in range(30)], "10 of its events before arm=1", {"start": 50}),
    ],
)
def test_cautions(rows, finding, options):
    (caution,) = cautions(with_rows(*rows))
    assert finding in caution
    assert advised(caution) == options


def test_a_late_gap_asks_for_a_horizon():
    (caution,) = cautions(with_rows((900, 910, 0, 0), (900, 910, 0, 1)))
    assert list(advised(caution)) == ["horizon"]


def test_following_the_advice_ends_the_caution():
    warned = 0
    for seed in range(60):
        data = cohort(seed, n=(30, 60, 200)[seed % 3], periods=20 * (seed % 2))
        for caution in cautions(data):
            warned += 1
            assert not cautions(data, **advised(caution))
    assert warned > 10


def test_sound_risk_sets_give_no_caution():
    rng = np.random.default_rng(0)
    for _ in range(20):
        entry = rng.integers(50, 70, 1000)
        exit = entry + rng.exponential(10, 1000)
        sample = sample_from_arrays(exit, rng.random(1000) < 0.4, np.arange(1000) % 2, entry=entry)
        assert not entry_cautions(sample)
