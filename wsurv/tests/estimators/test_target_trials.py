"""Grace periods and sequential trials, against copies and weights that are made row by row."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import wsurv
from wsurv.tests.codes import raises, warns

FORMULA, TERMS, LAST = "Surv(start, stop, death) ~ treated", "age + lab + start", 2
STRATEGIES = [(x, y) for x in ("never", "not_within") for y in ("natural", "uniform")]
# These cohorts are small, so that copies can be made row by row.
pytestmark = pytest.mark.tolerates("few_starters", "few_carry_follow_up", "mean_weight")


def cohort(n=150, seed=0, visits=6, start=-1.0):
    """People who start, stop, die of two causes and drop out, all driven by a lab value."""
    rng = np.random.default_rng(seed)
    age, lab, rows = rng.normal(size=n), rng.normal(size=n), []
    treated, followed = np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
    for k in range(visits):
        treated = rng.random(n) < np.where(treated, 0.85, expit(start + 0.5 * lab))
        death = rng.random(n) < expit(-2.2 + 0.5 * lab + 0.3 * age - 0.5 * treated)
        lost = ~death & (rng.random(n) < expit(-3 + 0.5 * age))
        row = dict(id=range(n), age=age, lab=lab, treated=treated * 1, death=death, lost=lost)
        # Deaths fall within rows, so that the last row of a person is short.
        times = dict(start=k, stop=k + 1 - death * rng.integers(4, size=n) / 4)
        status = death * rng.integers(1, 3, size=n)
        rows.append(pd.DataFrame(row | times).assign(status=status)[followed])
        followed = followed & ~death & ~lost
        lab = 0.7 * lab - 0.3 * treated + 0.6 * rng.normal(size=n)
    return pd.concat(rows).sample(frac=1, random_state=0).reset_index(drop=True)


DATA = cohort()


def fit(model, emulate, data=DATA, cov_type=None, method=None, formula=FORMULA, **options):
    built = model.from_formula(formula, data, id="id", emulate=emulate, **options)
    return built.fit(method, cov_type)


def chance_of_starting(rows):
    exog = sm.add_constant(rows[["age", "lab", "start"]].loc[:, lambda x: x.std() > 0])
    return sm.GLM(rows.treated, exog, sm.families.Binomial()).fit(tol=1e-12).fittedvalues


def clones_by_hand(control, starts):
    data = DATA.sort_values(["id", "start"])
    waiting = data.groupby("id").treated.transform(lambda x: x.cumsum().shift(fill_value=0) == 0)
    within = waiting & (data.start <= LAST)
    rules = [
        (waiting if control == "never" else within, lambda k: 0),
        (
            within & (data.start == LAST) if starts == "natural" else within,
            lambda k: 1 / (LAST + 1 - k),
        ),
    ]
    rows = []
    for arm, (decides, wanted) in enumerate(rules):
        chance = chance_of_starting(data[decides])
        for person, own in data.groupby("id"):
            weight = 1.0
            for row in own.itertuples():
                if decides[row.Index]:
                    q, p = wanted(row.start), chance[row.Index]
                    weight *= q / p if row.treated else (1 - q) / (1 - p)
                if weight == 0:
                    break
                rows.append((person, arm, row.start, row.stop, row.death, weight))
    return pd.DataFrame(rows, columns=["id", "arm", "start", "stop", "death", "weight"])


def kaplan_meier(rows, time):
    survival = 1.0
    for t in np.unique(rows.stop[rows.death & (rows.stop <= time)]):
        at_risk = rows[(rows.start < t) & (t <= rows.stop)]
        survival *= (
            1 - at_risk.weight[at_risk.death & (at_risk.stop == t)].sum() / at_risk.weight.sum()
        )
    return survival


@pytest.mark.parametrize(("control", "starts"), STRATEGIES)
def test_clones_equal_those_made_row_by_row(control, starts):
    clones = clones_by_hand(control, starts)
    curves = fit(
        wsurv.SurvivalCurves, wsurv.GracePeriod(LAST, TERMS, control=control, starts=starts)
    )
    expected = [kaplan_meier(own, t) for _, own in clones.groupby("arm") for t in (1, 2.5, 6)]
    assert_allclose(curves.survival([1, 2.5, 6]).estimate, expected, rtol=1e-7)
    # Rows that decide nothing are joined, so compare the weighted time and the events.
    ours = curves.copies.rename(columns={"event": "death"})
    totals = [
        x.assign(time=x.weight * (x.stop - x.start), deaths=x.weight * x.death)
        .groupby(["id", "arm"])[["time", "deaths"]]
        .sum()
        for x in (ours, clones)
    ]
    pd.testing.assert_frame_equal(*totals, rtol=1e-6)


@functools.cache
def trials_by_hand(until):
    rows = []
    for _, own in DATA.sort_values("start").groupby("id"):
        for place, opening in enumerate(own.itertuples()):
            if opening.start <= until and not own.treated[:place].any() and opening.lab > -1.5:
                later = own[place:].assign(
                    trial=opening.start, arm=opening.treated, lab0=opening.lab
                )
                rows.append(
                    later.assign(start=later.start - opening.start, stop=later.stop - opening.start)
                )
    return pd.concat(rows, ignore_index=True).assign(copy=lambda x: 10 * x.id + x.trial)


@pytest.mark.parametrize("per_protocol", [None, "lab + trial"])
@pytest.mark.parametrize("censoring", [None, "lost ~ age + trial"])
def test_sequential_trials_equal_an_analysis_of_copies_made_by_hand(per_protocol, censoring):
    design = wsurv.SequentialTrials("lab > -1.5", until=3, per_protocol=per_protocol)
    shared = dict(censoring=censoring, horizon=4)
    by_hand = shared | dict(id="copy", cluster="id", confounders="age + lab0 + trial")
    by_hand["adherence"] = per_protocol and f"treated == arm ~ {per_protocol}"
    for model, ask in (
        (wsurv.SurvivalCurves, lambda x: x.risk([1, 4])),
        (wsurv.HazardRatio, lambda x: x.hazard_ratio()),
    ):
        ours = fit(model, design, confounders="age + lab + trial", **shared)
        theirs = model.from_formula("Surv(start, stop, death) ~ arm", trials_by_hand(3), **by_hand)
        # Limits with few events differ, since copies made by hand do not say whose death it was.
        assert_allclose(*(ask(x)[["estimate", "se"]] for x in (ours, theirs.fit())), rtol=1e-7)


DESIGNS = {
    **{
        f"{x}, {y}": (wsurv.GracePeriod(LAST, TERMS, control=x, starts=y), {})
        for x, y in STRATEGIES
    },
    "grace and censoring": (
        wsurv.GracePeriod(LAST, TERMS, starts="uniform"),
        {"censoring": "lost ~ age"},
    ),
    "trials": (wsurv.SequentialTrials(until=3), {"confounders": "age + lab + trial"}),
    "trials per protocol": (
        wsurv.SequentialTrials(until=3, per_protocol="lab"),
        {"confounders": "age + lab", "censoring": "lost ~ age", "estimand": "att"},
    ),
}


def numbers(design, data, options, cov_type):
    """Return each arm's risk of one cause and theta, with their standard errors."""
    common = dict(formula="Surv(start, stop, status) ~ treated", cov_type=cov_type, **options)
    curves = fit(wsurv.CumulativeIncidence, design, data, sampling_weights="w", **common)
    ratio = fit(wsurv.HazardRatio, design, data, sampling_weights="w", cause=1, **common)
    risks = curves.incidence(4, 1)
    return np.array([[*risks.estimate, ratio.params.item()], [*risks.se, ratio.bse.item()]])


@pytest.mark.tolerates("few_clusters", "wide_limits")
@pytest.mark.parametrize("name", DESIGNS)
def test_standard_errors_equal_the_derivatives_in_the_peoples_weights(name):
    """People are nudged in five groups, which are the clusters, to save refits."""
    design, options = DESIGNS[name]
    cov_type = "calibrated" if "confounders" in options else "stacked"
    data = DATA.assign(w=1 + DATA.id % 3 / 2, group=DATA.id % 5)

    def derivative(group):
        nudged = [data.assign(w=data.w * (1 + h * (data.group == group))) for h in (1e-4, -1e-4)]
        return np.subtract(*(numbers(design, x, options, cov_type)[0] for x in nudged)) / 2e-4

    expected = np.sqrt(np.square([derivative(group) for group in range(5)]).sum(axis=0))
    found = numbers(design, data, options | {"cluster": "group"}, cov_type)[1]
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_person_is_the_cluster_and_the_order_of_rows_does_not_matter(name):
    design, options = DESIGNS[name]
    alone = fit(wsurv.HazardRatio, design, **options)
    named = fit(wsurv.HazardRatio, design, DATA[::-1], cluster="id", **options)
    assert_allclose(alone.hazard_ratio(), named.hazard_ratio(), rtol=1e-8)


def test_times_in_tenths_give_the_same_trials():
    tenths = DATA.assign(start=DATA.start * 0.1, stop=DATA.stop * 0.1)
    found = [
        fit(wsurv.HazardRatio, wsurv.SequentialTrials(until=3 * unit, per_protocol="lab"), data,
            confounders="age + lab", horizon=3 * unit).hazard_ratio()
        for unit, data in ((1, DATA), (0.1, tenths))
    ]  # fmt: skip
    assert_allclose(*found, rtol=1e-8)


def test_the_table_of_starts_counts_those_who_have_not_started_before():
    data = DATA.sort_values("start")
    waiting = data[data.groupby("id").treated.cumsum() - data.treated == 0]
    expected = waiting[waiting.start <= LAST].groupby("start").treated.agg(["size", "sum"])
    for design in (wsurv.GracePeriod(LAST, TERMS), wsurv.SequentialTrials(until=LAST)):
        table = fit(wsurv.SurvivalCurves, design).start_table()
        assert table[["could_start", "started"]].to_numpy().tolist() == expected.to_numpy().tolist()


def test_both_arms_report_the_log_odds_of_starting():
    design = wsurv.GracePeriod(LAST, TERMS, control="not_within", starts="uniform")
    data = DATA.sort_values("start")
    rows = data[(data.groupby("id").treated.cumsum() == data.treated) & (data.start <= LAST)]
    expected = sm.Logit.from_formula(f"treated ~ {TERMS}", rows).fit(disp=False).params
    for model in fit(wsurv.HazardRatio, design).follow_up_models["starting"].values():
        assert_allclose(model.params, expected, rtol=1e-6)


def test_the_weights_balance_the_arms_as_the_grace_period_ends():
    data = cohort(6000, visits=4)
    results = fit(wsurv.SurvivalCurves, wsurv.GracePeriod(LAST, TERMS), data)
    balance = results.follow_up_balance().loc["end of grace period", 1]
    rows = results.copies.query("start <= @LAST < stop").merge(data[data.start == 0][["id", "lab"]])
    means = [np.average(own.lab, weights=own.weight) for _, own in rows.groupby("arm")]
    expected = (means[1] - means[0]) / data.lab[data.start == 0].std(ddof=0)
    assert balance.loc["lab", "after"] == pytest.approx(expected)
    assert balance.loc["lab", "before"] > 0.3 and abs(expected) < 0.1
    assert results.diagnostics().holds["balance as grace ends"]


def test_few_who_start_in_the_last_row_are_counted_and_uniform_starts_shorten_the_interval():
    data = cohort(200, start=-2.8)
    with warns("few_starters", match='starts="uniform"'):
        natural = fit(wsurv.SurvivalCurves, wsurv.GracePeriod(LAST, TERMS), data)
    uniform = fit(wsurv.SurvivalCurves, wsurv.GracePeriod(LAST, TERMS, starts="uniform"), data)
    assert uniform.risk(6).se[1] < natural.risk(6).se[1]


def test_an_arm_whose_strategy_nobody_follows_is_refused():
    late = DATA.assign(treated=DATA.treated * (DATA.start > LAST))
    for starts in ("natural", "uniform"):
        with raises("nobody_follows_strategy", wsurv.EstimationError):
            fit(wsurv.SurvivalCurves, wsurv.GracePeriod(LAST, TERMS, starts=starts), late)


@pytest.mark.parametrize("starts", ["natural", "uniform"])
def test_rows_before_anyone_starts_change_no_weight(starts):
    first = DATA[DATA.start == 0].assign(stop=1, treated=0, death=False)
    later = pd.concat([first, DATA.assign(start=DATA.start + 1, stop=DATA.stop + 1)])
    one, other = (
        fit(wsurv.HazardRatio, wsurv.GracePeriod(length, TERMS, starts=starts), data)
        for length, data in [(LAST, DATA), (LAST + 1, later.reset_index(drop=True))]
    )
    assert_allclose(other.params, one.params, rtol=1e-7)
    assert list(other.start_table().time) == [1, 2, 3]


@pytest.mark.tolerates("stopping_determined", "imbalance_by_period", "late_events")
def test_uniform_starts_warn_of_a_first_row_in_which_few_start_and_natural_ones_do_not():
    data = cohort(1000)
    data["treated"] *= (data.start > 0) | (data.id < 10)
    with warns("few_starters", match='starts="natural"'):
        fit(wsurv.HazardRatio, wsurv.GracePeriod(LAST, "lab + C(start)", starts="uniform"), data)
    natural = fit(wsurv.HazardRatio, wsurv.GracePeriod(LAST, "lab + C(start)"), data)
    assert natural.diagnostics().holds["starters"]


@pytest.mark.tolerates("wide_limits")
def test_a_death_in_many_trials_is_one_death_to_the_limits():
    # Of 200 people, 20 start at once or in row 1. The others are controls in all four trials.
    person, start = np.divmod(np.arange(1000), 5)
    stop, treated = np.where(start < 4, start + 1, 50), (person < 20) & (person + start > 0)
    data = pd.DataFrame(dict(id=person, start=start, stop=stop, treated=treated * 1, death=0))
    four, one = (
        fit(wsurv.SurvivalCurves, wsurv.SequentialTrials(until=x), data).risk(40) for x in (3, 0)
    )
    assert_allclose(four.upper[0], one.upper[0], rtol=0.02)

    dies = np.isin(person, np.r_[1:15, 194:200])
    data.loc[dies & (start == 4), ["stop", "death"]] = 10, 1
    results = fit(wsurv.SurvivalCurves, wsurv.SequentialTrials(until=3), data)
    assert results.outcome_table().events[0] == 4 * 6
    assert_allclose(results.diagnostics().value["events"], 6, rtol=0.02)
