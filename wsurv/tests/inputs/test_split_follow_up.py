"""Rows from tables of patients and measurements, against R, a slow version and cases on paper."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import wsurv
from wsurv.inputs.dates.tables import in_time_order
from wsurv.tests.codes import raises, warns

TMERGE = json.loads((Path(__file__).parents[1] / "reference" / "tmerge.json").read_text())
PATIENTS = pd.DataFrame(
    {"id": [7, 3], "zero": [10, 0], "end": [70, 45], "died": [1, 0], "surgery": [45, np.nan]}
)
LABS = pd.DataFrame({"id": [3, 7, 7, 3], "day": [30, 20, 5, 0], "lab": [4.0, 2.0, 1.0, 3.0]})
TIMES = ["zero", "end", "surgery", "day"]
NEW = ["id", "start", "stop", "died", "treated", "lab"]
incomplete = pytest.mark.tolerates("no_baseline", "no_follow_up", "since_in_last_step")


def split(patients=PATIENTS, labs=LABS, **options):
    spec = {"id": "id", "start": "zero", "stop": "end", "event": "died", "measured": "day"}
    spec |= {"measurements": labs, "since": {"treated": "surgery"}}
    return wsurv.split_follow_up(patients, **spec | options)


def converted(convert, frames=(PATIENTS, LABS)):
    return [x.assign(**{name: convert(x[name]) for name in TIMES if name in x}) for x in frames]


def dates(days):
    """Summer time starts within the follow-up of both patients."""
    return pd.Timestamp("2021-03-01") + pd.to_timedelta(days, unit="D")


def assert_same(rows, expected):
    assert_frame_equal(rows[NEW], expected[NEW], check_dtype=False)


def test_rows_worked_on_paper():
    assert split()[NEW].to_numpy().tolist() == [
        [7, 0, 10, 0, 0, 1],
        [7, 10, 35, 0, 0, 2],
        [7, 35, 60, 1, 1, 2],
        [3, 0, 30, 0, 0, 3],
        [3, 30, 45, 0, 0, 4],
    ]
    assert split(step=20)[NEW].to_numpy().tolist() == [
        [7, 0, 20, 0, 0, 1],
        [7, 20, 40, 0, 0, 2],
        [7, 40, 60, 1, 1, 2],
        [3, 0, 20, 0, 0, 3],
        [3, 20, 40, 0, 0, 3],
        [3, 40, 45, 0, 0, 4],
    ]


@incomplete
@pytest.mark.parametrize("cohort", TMERGE)
def test_rows_equal_those_of_tmerge(cohort):
    stored = TMERGE[cohort]
    rows = wsurv.split_follow_up(
        pd.DataFrame(stored["patients"]),
        id="id",
        stop="futime",
        event="status",
        measurements=[pd.DataFrame(x) for x in stored["labs"]],
        measured="day",
        since={"htn": "htn_day"} if cohort == "nafld" else None,
    )
    expected = pd.DataFrame(stored["rows"]).rename(columns={"tstart": "start", "tstop": "stop"})
    assert_frame_equal(rows, expected, check_dtype=False, check_like=True)


def slow_rows(patients, frames, step, lag):
    for patient in patients.itertuples():
        length, surgery = patient.end - patient.zero, patient.surgery - patient.zero
        history = {
            name: sorted(
                (row["day"] - patient.zero + lag, row[name])
                for row in frame.to_dict("records")
                if row["id"] == patient.id and not np.isnan(row[name])
            )
            for frame in frames
            for name in frame.columns[2:]
        }
        changes = [surgery, *(time for values in history.values() for time, _ in values)]
        cuts = range(0, length, step) if step else changes
        starts = sorted({0, *(time for time in cuts if 0 < time < length)})
        for start, stop in zip(starts, [*starts[1:], length], strict=True):
            row = {"id": patient.id, "start": start, "stop": stop, "treated": int(surgery <= start)}
            for name, values in history.items():
                row[name] = [np.nan, *(value for time, value in values if time <= start)][-1]
            yield row | {"died": patient.died * (stop == length)}


@incomplete
@pytest.mark.parametrize("unit", [1, 0.1, 1 / 365.25])
@pytest.mark.parametrize(("step", "lag"), [(None, 0), (None, 2), (1, 0), (3, 0), (4, 3)])
def test_rows_equal_a_slow_version_in_any_unit(step, lag, unit):
    """Many times coincide here, and in the smaller units they do so only up to rounding error."""
    rng, n = np.random.default_rng([step or 0, lag]), 40
    zero = rng.integers(600, 606, n)
    patients = pd.DataFrame(
        {"id": rng.permutation(n), "zero": zero, "died": rng.integers(2, size=n)}
    )
    patients["end"] = zero + rng.integers(0, 14, n)
    patients["surgery"] = np.where(rng.random(n) < 0.7, zero + rng.integers(-2, 14, n), np.nan)
    frames = []
    for names in (["lab", "other"], ["third"]):
        frame = pd.DataFrame({"id": rng.integers(n, size=150), "day": rng.integers(596, 620, 150)})
        frame[names] = np.where(rng.random((150, len(names))) < 0.3, np.nan, rng.random((150, 1)))
        frame = frame.drop_duplicates(["id", "day"])
        frames.append(pd.concat([frame, frame[:9]]))
    expected = pd.DataFrame(slow_rows(patients, frames, step, lag))
    expected[["start", "stop"]] *= unit
    patients, *frames = converted(lambda x: x * unit, [patients, *frames])
    rows = split(patients, frames, step=step and step * unit, lag=lag * unit)
    assert_frame_equal(rows[list(expected)], expected, check_dtype=False, rtol=1e-10)


@pytest.mark.parametrize("spread", [1, 2**50])
def test_the_order_is_right_even_if_its_key_is_too_long_to_hold_the_positions(spread):
    subject, time = np.random.default_rng(0).integers(20, size=(2, 500))
    order = in_time_order(subject * spread, time / 3)
    assert order.tolist() == np.lexsort((time, subject)).tolist()


def test_decimal_steps_start_at_decimal_times():
    rows = wsurv.split_follow_up({"id": [1], "end": [0.1 * 6]}, id="id", stop="end", step=0.1)
    assert rows["start"].tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]


@pytest.mark.parametrize(
    "convert",
    [
        dates,
        lambda x: dates(x).dt.as_unit("s" if x.name == "day" else "ns"),
        lambda x: dates(x).dt.date,
        lambda x: dates(x).dt.to_period("D"),
        lambda x: dates(x).astype("category"),
        lambda x: dates(x).dt.tz_localize("Europe/Paris"),
        lambda x: (
            dates(x).dt.tz_localize("Europe/Paris").dt.tz_convert("UTC")
            if x.name == "day"
            else dates(x).dt.tz_localize("Europe/Paris")
        ),
        lambda x: dates(x) + pd.Timedelta(hours=7, minutes=11),
        lambda x: pd.to_timedelta(x, unit="D"),
    ],
)
def test_every_form_of_time_gives_the_same_rows(convert):
    assert_same(split(*converted(convert)), split())
    assert_same(split(*converted(convert), step=pd.Timedelta(days=15)), split(step=15))


def test_polars_frames_nullable_types_and_ids_in_the_index():
    assert_same(split(PATIENTS.convert_dtypes(), LABS.convert_dtypes()), split())
    assert_same(split(PATIENTS.set_index("id"), LABS.set_index("id")), split())
    assert_same(split(labs=LABS.astype({"id": float})), split())
    assert_same(split(labs=LABS.astype({"id": "category"})), split())
    polars = pytest.importorskip("polars")
    frames = [
        polars.DataFrame({name: x[name].to_numpy() for name in x}).with_columns(
            polars.selectors.datetime().cast(polars.Date)
        )
        for x in converted(lambda x: dates(x).dt.as_unit("ms"))
    ]
    assert_same(split(*frames), split())


@incomplete
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_carried_forward_over_empty_cells(dtype):
    labs = LABS.assign(lab=pd.Series(["c", "", "a", None], dtype=dtype))
    rows = split(labs=labs)
    assert dtype is object or rows["lab"].dtype == labs["lab"].dtype
    assert rows["lab"].astype("string").fillna("-").tolist() == ["a", "a", "-", "c"]


@incomplete
@pytest.mark.parametrize(("dtype", "kept"), [(bool, "boolean"), ("Int64", "Int64"), (int, float)])
def test_a_type_changes_only_to_hold_a_missing_value(dtype, kept):
    labs = LABS.astype({"lab": dtype})
    assert split(labs=labs)["lab"].dtype == dtype
    late = split(labs=labs[:3])["lab"]
    assert late.dtype == kept
    assert late.isna().tolist() == [False, False, False, True, False]


def test_empty_tables_and_columns():
    assert not split(*converted(dates, [PATIENTS.assign(surgery=np.nan), LABS]))["treated"].any()
    assert not split(PATIENTS.assign(surgery=None))["treated"].any()
    assert not split(PATIENTS.assign(surgery=np.inf))["treated"].any()
    for step in (None, 20):
        with warns("no_baseline"):
            assert split(labs=LABS[:0], step=step)["lab"].isna().all()


def test_events_of_every_type_stay_in_the_last_row():
    patients = PATIENTS.assign(
        moved=[False, True],
        cause=pd.Categorical(["cancer", "stroke"]),
        unknown=pd.array([None, 1], dtype="Int64"),
    )
    rows = split(patients, event=["moved", "cause", "unknown"], censored={"cause": "alive"})
    assert rows["moved"].dtype == bool
    assert rows["moved"].tolist() == [False, False, False, False, True]
    assert rows["cause"].tolist() == ["alive", "alive", "cancer", "alive", "stroke"]
    assert rows["unknown"].fillna(-1).tolist() == [-1, -1, -1, 0, 1]


def test_the_rules_for_the_same_day():
    patients = PATIENTS.assign(surgery=[70, 30])
    labs = pd.concat([LABS, pd.DataFrame({"id": [7, 3], "day": [70, -1], "lab": [9.0, 3.0]})])
    rows = split(patients, labs)
    assert rows["treated"].tolist() == [0, 0, 0, 1]
    assert rows["lab"].tolist() == [1, 2, 3, 4]
    assert split(patients, labs, lag=1).query("id == 3 and start == 30")["lab"].item() == 3


def test_a_date_inside_a_step_marks_the_next_row_unless_it_is_moved_back():
    patients = PATIENTS.assign(zero=0, surgery=[35, 41])
    labs = LABS.assign(day=LABS["day"] - 5)
    with warns("since_in_last_step", match="id=3") as found:
        assert split(patients, labs, step=20)["treated"].tolist() == [0, 0, 1, 1, 0, 0, 0]
    assert found[0].values["count"] == 1
    moved = patients.assign(surgery=patients["surgery"] // 20 * 20)
    assert split(moved, labs, step=20)["treated"].tolist() == [0, 1, 1, 1, 0, 0, 1]


def test_deaths_at_time_zero_are_kept_and_the_rows_give_the_fit_of_the_patients():
    rng, n = np.random.default_rng(0), 400
    patients = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "arm": np.arange(n) % 2})
    patients = patients.assign(stop=rng.integers(0, 30, n), died=rng.random(n) < 0.5)
    with warns("no_follow_up") as found:
        rows = wsurv.split_follow_up(patients, id="id", stop="stop", event="died", step=7)
    assert found[0].values["count"] == (patients["stop"] == 0).sum()
    assert rows["died"].sum() == patients["died"].sum()
    # The warning's advice keeps those deaths in the analysis.
    patients["stop"] += 1
    rows = wsurv.split_follow_up(patients, id="id", stop="stop", event="died", step=7)
    model = wsurv.SurvivalCurves.from_formula
    whole = model("Surv(stop, died) ~ arm", patients, confounders="x").fit()
    parts = model("Surv(start, stop, died) ~ arm", rows, confounders="x", id="id").fit()
    assert_frame_equal(parts.risk([10, 20]), whole.risk([10, 20]))


def test_the_callers_tables_are_left_alone():
    patients, labs = PATIENTS.copy(), LABS.copy()
    rows = split(patients, labs)
    rows.iloc[:] = 0
    assert_frame_equal(patients, PATIENTS)
    assert_frame_equal(labs, LABS)


def test_what_is_left_out_or_lacking_is_counted():
    more = pd.DataFrame({"id": [8, 8, np.nan, 7], "day": [1, 2, 3, np.nan], "lab": 9.0})
    with warns("unknown_subjects", "undated_measurements", match="id=8") as found:
        assert_same(split(labs=pd.concat([LABS, more])), split())
    assert [x.values["count"] for x in found] == [3, 1]
    with warns("no_baseline", match="id=3") as found:
        split(lag=1)
    assert found[0].values["counts"] == {"lab": 1}


def test_codes_in_place_of_times_give_a_warning():
    with warns("since_is_a_flag", match="died"):
        split(since={"treated": "died"})
    patients, labs = converted(dates)
    with warns("endless_follow_up", match="id=7"):
        split(patients.assign(end=np.array(["9999-12-31", "2021-05-01"], "datetime64[s]")), labs)


def test_times_of_day_beside_whole_dates():
    patients, labs = converted(dates)
    labs["day"] += pd.Timedelta(hours=6)
    with warns("times_of_day", "no_baseline"):
        assert split(patients, labs)["start"][1] == 10.25
    assert_same(split(patients, labs.assign(day=labs["day"].dt.normalize())), split())


def test_two_values_of_one_day_are_refused_until_they_are_averaged():
    labs = pd.concat([LABS, LABS[1:2].assign(lab=6.0)])
    with raises("conflicting_measurements", match="id=7: 2, 6 at day=20"):
        split(labs=labs)
    assert split(labs=labs.groupby(["id", "day"], as_index=False).mean())["lab"][1] == 4


DATED, DATED_LABS = converted(dates)
PACKED = converted(lambda x: pd.to_numeric(dates(x).dt.strftime("%Y%m%d")))


@pytest.mark.parametrize(
    ("code", "named", "options"),
    [
        ("ends_before_start", "id=7", {"patients": PATIENTS.assign(end=[9, 45])}),
        ("missing_time", "id=3", {"patients": PATIENTS.assign(end=[70, np.nan])}),
        ("missing_time", "id=7", {"patients": DATED.assign(zero=pd.NaT)}),
        ("missing_id", "row 1", {"patients": PATIENTS.assign(id=["a", ""])}),
        ("repeated_subject", "id=7", {"patients": PATIENTS.assign(id=7)}),
        ("no_rows", "patients", {"patients": PATIENTS[:0]}),
        ("id_types", "'3'", {"labs": LABS.astype({"id": str})}),
        ("name_clash", "'lab'", {"patients": PATIENTS.assign(lab=1)}),
        ("name_clash", "'lab'", {"labs": [LABS, LABS]}),
        ("name_clash", "'start'", {"patients": PATIENTS.assign(start=1)}),
        ("name_clash", "'surgery'", {"since": {"surgery": "surgery"}}),
        ("repeated_column", "'lab'", {"labs": LABS[["id", "day", "lab", "lab"]]}),
        ("unknown_column", "in measurements. Did you mean 'day'", {"measured": "days"}),
        ("unknown_column", "Series", {"stop": PATIENTS["end"]}),
        ("nothing_measured", "since=", {"labs": LABS[["id", "day"]]}),
        ("unpaired_measurements", "measured=", {"measured": None}),
        ("unpaired_measurements", "lag=", {"labs": None, "measured": None, "lag": 3}),
        ("since_not_a_dict", "since=", {"since": "surgery"}),
        ("bad_times", "lag", {"lag": [1, 2]}),
        ("censored_value", "'dead'", {"patients": PATIENTS.assign(died=["dead", "alive"])}),
        ("censored_value", "died", {"censored": "no"}),
        ("event_is_a_time", "surgery", {"patients": DATED, "event": "surgery"}),
        ("event_is_a_time", "end", {"event": "end"}),
        ("censored_value", "'deid'", {"censored": {"deid": 1}}),
        ("no_time_zero", "start=", {"patients": DATED, "start": None}),
        ("mixed_times", "day holds plain numbers", {"patients": DATED}),
        ("not_times", "2021-03-11", {"patients": DATED.astype({"zero": str})}),
        ("packed_dates", "20210311", {"patients": PACKED[0]}),
        (
            "time_zones",
            "day",
            {
                "patients": DATED,
                "labs": DATED_LABS.assign(day=DATED_LABS["day"].dt.tz_localize("UTC")),
            },
        ),
        ("memory_limit", "id=7", {"step": 1e-300}),
    ],
)
def test_bad_input_is_refused(code, named, options):
    with raises(code, wsurv.DataError, match=named):
        split(**options)


@pytest.mark.parametrize("step", [None, 1])
def test_the_memory_limit_is_near_what_the_rows_need(step, monkeypatch):
    patients = pd.DataFrame({"id": range(500), "zero": 0, "end": 100, "died": 1, "surgery": 50})
    patients[[f"x{j}" for j in range(40)]] = 1.0
    labs = pd.DataFrame({"id": np.arange(25_000) // 50, "day": np.arange(25_000) % 50, "lab": 1.0})
    tracemalloc.start()
    split(patients, labs, step=step)
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", str(1.5 * peak))
    split(patients, labs, step=step)
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", str(0.7 * peak))
    with raises("memory_limit"):
        split(patients, labs, step=step)
