"""Seeding, resuming, failures and backends of the simulation runner."""

import functools
import io
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from wsurv.core.notes import plain, warn
from wsurv.exceptions import DataError, EstimationError, WsurvWarning
from wsurv.simulation import run, simulate

generate = functools.partial(simulate, 30)


def means(data):
    columns = data[["x1", "x2"]]
    return pd.DataFrame({"estimate": columns.mean(), "se": columns.sem()})


def fragile(data):
    if data["event"].iloc[0]:
        warn(plain("events", "first, an event"))
    if data["treatment"].iloc[0]:
        raise EstimationError('no "answer",\nnone')
    return pd.DataFrame({"pvalue": [data["time"].iloc[0] / 400]}, ["test"])


ANALYSE = {"means": means, "fragile": fragile}


@pytest.fixture(scope="module")
def serial():
    return run(ANALYSE, generate, 16, seed=5)


def assert_same(left, right):
    assert_frame_equal(left, right, check_exact=True)


def through_csv(rows, **options):
    text = io.StringIO(rows.to_csv(index=False))
    # The default parser of pandas 2 can change the last digit.
    exact = dict.fromkeys(rows.select_dtypes(float), lambda cell: float(cell or "nan"))
    return pd.read_csv(text, converters=exact, **options)


def test_each_run_can_be_remade_from_the_seed_and_its_number(serial):
    kinds = set()
    for number, rows in serial.groupby("run"):
        data = generate(rng=np.random.default_rng(np.random.SeedSequence(5, spawn_key=[number])))
        first, _, last = (row for _, row in rows.iterrows())
        assert (first["target"], first["estimate"]) == ("x1", means(data).loc["x1", "estimate"])
        assert first["upper"] == pytest.approx(first["estimate"] + 1.95996398 * first["se"])
        assert first["lower"] == pytest.approx(first["estimate"] - 1.95996398 * first["se"])
        assert first[["pvalue", "warning", "error"]].isna().all()
        failed, warned = data.loc[0, ["treatment", "event"]] == 1
        assert pd.isna(last["target"]) == pd.isna(last["pvalue"]) == failed
        assert pd.notna(last["error"]) == failed
        assert pd.notna(last["warning"]) == warned
        kinds.add(failed)
    assert kinds == {False, True}
    assert set(serial["error"].dropna()) == {'EstimationError: no "answer",\nnone'}
    assert set(serial["warning"].dropna()) == {"first, an event"}


def test_an_estimator_may_give_its_own_interval():
    table = pd.DataFrame({"estimate": 2, "se": 1, "lower": 1, "upper": 9, "note": "x"}, ["a"])
    rows = run({"own": lambda data: table}, generate, 1)
    assert rows.loc[0, ["estimate", "se", "lower", "upper"]].tolist() == [2, 1, 1, 9]


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_joblib_backends_agree_with_one_worker(serial, backend):
    with joblib.parallel_config(backend):
        assert_same(run(ANALYSE, generate, 16, seed=5, n_jobs=2), serial)


def test_a_dask_cluster_agrees_with_one_worker(serial, dask_cluster):
    with dask_cluster():
        assert_same(run(ANALYSE, generate, 16, seed=5, n_jobs=-1), serial)


def test_threads_keep_their_warnings_apart():
    together = threading.Barrier(2, timeout=10)

    def announce(value):
        together.wait()
        warn(plain("value", repr(value)))
        together.wait()
        return pd.DataFrame({"pvalue": [value]}, ["test"])

    before = warnings.showwarning, list(warnings.filters)
    with joblib.parallel_config("threading"):
        rows = run({"announce": announce}, lambda rng: rng.random(), 2, n_jobs=2)
    assert list(map(float, rows["warning"])) == rows["pvalue"].tolist()
    assert (warnings.showwarning, warnings.filters) == before


def test_other_warnings_reach_the_caller():
    def noisy(data):
        warnings.warn("ours", WsurvWarning, stacklevel=1)
        warnings.warn("theirs", RuntimeWarning, stacklevel=1)
        return means(data)

    with pytest.warns(RuntimeWarning, match="theirs") as seen:
        rows = run({"noisy": noisy}, generate, 1)
    assert len(seen) == 1
    assert set(rows["warning"]) == {"ours"}


def test_a_bug_stops_the_study_and_names_its_run():
    with pytest.raises(ValueError, match="invalid literal") as caught:
        run({"buggy": lambda data: int("x")}, generate, 2)
    assert "'buggy' in run 0" in caught.value.__notes__[0]


def test_an_estimator_cannot_change_the_data_of_the_next():
    def overwrite(data):
        data["x1"] = 0.0
        return means(data)

    rows = run({"overwrite": overwrite, "means": means}, generate, 1)
    assert_same(rows.iloc[2:].reset_index(drop=True), run({"means": means}, generate, 1))


@pytest.mark.parametrize("store", [pd.DataFrame.copy, through_csv])
@pytest.mark.parametrize("kept", ["means", "fragile"])
def test_resuming_computes_only_what_is_missing(serial, store, kept):
    calls = []

    def counted(name, data):
        calls.append(name)
        return ANALYSE[name](data)

    earlier = store(run({kept: ANALYSE[kept]}, generate, 10, seed=5))
    analyse = {name: functools.partial(counted, name) for name in ANALYSE}
    assert_same(run(analyse, generate, 16, seed=5, resume=earlier), serial)
    assert (calls.count(kept), len(calls)) == (6, 22)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_resuming_a_finished_study_drops_nothing_and_draws_nothing(serial, n_jobs):
    rows = run({"fragile": fragile}, lambda rng: 1 / 0, 4, seed=5, n_jobs=n_jobs, resume=serial)
    assert_same(rows, serial)


def test_resuming_under_another_seed_is_refused(serial):
    with pytest.raises(DataError, match="made with seed=5, not with seed=0"):
        run(ANALYSE, generate, 20, resume=through_csv(serial))


def test_names_that_a_csv_file_turns_into_numbers_are_refused():
    rows = run({"0.50": means}, generate, 2)
    with pytest.raises(DataError, match="must be text"):
        run({"0.50": means}, generate, 2, resume=through_csv(rows))
    text = through_csv(
        rows, dtype={"estimator": str, "target": str}, keep_default_na=False, na_values=""
    )
    assert_same(run({"0.50": means}, generate, 2, resume=text), rows)


def test_progress_is_shown_on_request(capsys):
    run(ANALYSE, generate, 2, progress=True)
    assert "Simulating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (0.5, "must return a DataFrame"),
        (pd.DataFrame({"pvalue": [0.5]}), "names of targets"),
        (pd.DataFrame({"pvalue": 0.5}, ["a", "a"]), "distinct"),
        (pd.DataFrame({"estimate": 0.5}, ["a"]), "estimate and se"),
        (pd.DataFrame({"estimate": 0.5, "se": 1, "lower": 0}, ["a"]), "both or neither"),
    ],
)
def test_a_malformed_table_stops_the_study(table, message):
    with pytest.raises(DataError, match=message):
        run({"bad": lambda data: table}, generate, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"analyse": means}, "analyse must map"),
        ({"analyse": {}}, "analyse must map"),
        ({"generate": "C1"}, "generate must be"),
        ({"runs": 0}, "runs=0"),
        ({"seed": None}, "seed=None"),
        ({"seed": 2**63}, "below"),
        ({"resume": "rows.csv"}, "must be a DataFrame"),
        ({"resume": pd.DataFrame({"run": [0]})}, "lacks columns"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(DataError, match=message):
        run(**{"analyse": ANALYSE, "generate": generate, "runs": 1} | change)
