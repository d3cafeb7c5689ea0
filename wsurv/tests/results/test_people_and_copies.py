"""What the results of a target trial count, say and refuse, and that their advice works."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.estimators.test_target_trials import FORMULA, cohort

DATA = cohort(300).assign(
    site=lambda x: x.id % 40, region=lambda x: x.id % 4, size=lambda x: 1 + x.id % 3
)
GRACE = {"emulate": wsurv.GracePeriod(2, "age + lab + start", starts="uniform")}
TRIALS = {"emulate": wsurv.SequentialTrials(until=2), "confounders": "age + lab + trial"}
SUSTAINED = TRIALS | {"emulate": wsurv.SequentialTrials("lab > -1", until=2, per_protocol="lab")}
DESIGNS = {"grace": GRACE, "trials": TRIALS, "sustained": SUSTAINED}
SURVEY = {"cluster": "site", "sampling_strata": "region", "sampling_weights": "size"}
BRIEF = ["curves", "crude", "supplement"]
pytestmark = pytest.mark.tolerates("few_starters", "few_carry_follow_up", "mean_weight")

# The rows in which a person had not started before, and so could open a trial.
_BEFORE = DATA.sort_values("start").groupby("id").treated.cumsum() - DATA.treated
OPENING = DATA[(_BEFORE == 0) & (DATA.start <= 2)]
DIED = DATA.id[DATA.death]


def build(options, kind=wsurv.HazardRatio, data=DATA, formula=FORMULA, **more):
    return kind.from_formula(formula, data, id="id", **options | more)


@functools.cache
def fitted(design, kind=wsurv.HazardRatio):
    return build(DESIGNS[design], kind).fit()


def test_tables_of_sequential_trials_count_people_and_copies():
    curves, by_arm = fitted("trials", wsurv.SurvivalCurves), OPENING.groupby("treated").id
    dead = OPENING[OPENING.id.isin(DIED)].groupby("treated").id
    counts = {"people": by_arm.nunique(), "copies": by_arm.size()}
    assert curves.nobs == 300
    for table in (curves.weight_summary(), curves.outcome_table(), curves.summary().tables[0]):
        assert "subjects" not in table
        assert table[list(counts)].to_dict() == pd.DataFrame(counts).to_dict()
    outcomes = curves.outcome_table()
    assert list(outcomes.events) == list(dead.size())
    assert list(outcomes.people_with_event) == list(dead.nunique())
    baseline = curves.table_one()["Before weighting"].iloc[:2, :2].astype(int)
    assert baseline.to_numpy().tolist() == [list(x) for x in counts.values()]
    ends = DATA.groupby("id").stop.max()
    followed = OPENING[OPENING.id.map(ends) - OPENING.start >= 3].groupby("treated").id
    at_risk = curves.at_risk([3, 6])
    assert list(at_risk.at_risk[::2]) == list(followed.size())
    assert list(at_risk.people_at_risk[::2]) == list(followed.nunique())
    assert list(at_risk.people_with_event[1::2]) == list(dead.nunique())
    assert f"300 people as {len(OPENING)} person-trials" in repr(curves)


def test_the_summary_tells_deaths_from_events_in_both_arms():
    ratio = fitted("grace")
    deaths = ratio.copies.query("event == 1").id
    both = deaths.duplicated().sum()
    assert both > 0
    said = f"{len(deaths)} events, which were those of {deaths.nunique()} people: {both} counted"
    assert said in " ".join(ratio.summary().notes)


def test_the_flow_counts_the_copies_and_the_people_that_each_step_loses():
    data = DATA.assign(lab=DATA.lab.mask((DATA.id < 30) & (DATA.start == 0)))
    with warns("missing_in_trials"):
        ratio = build(TRIALS, data=data).fit().trimmed(0.2)
    flow, kept = ratio.flow_table(), ratio.copies
    complete = OPENING[(OPENING.id >= 30) | (OPENING.start > 0)]
    assert flow.copies["missing values"] == 30
    assert flow.copies["trimmed"] == len(complete) - len(kept) > 0
    assert flow.people["trimmed"] == complete.id.nunique() - kept.id.nunique()
    assert list(flow.loc["analysed", ["people", "copies"]]) == [kept.id.nunique(), len(kept)]
    assert flow.people.iloc[1:].sum() == 300


@pytest.mark.parametrize("design", DESIGNS)
def test_influence_is_that_of_people(design):
    ratio, curves = fitted(design), fitted(design, wsurv.SurvivalCurves)
    assert ratio.influence.index.is_unique and len(ratio.influence) == ratio.nobs
    assert_allclose(np.linalg.norm(ratio.influence) / ratio.nobs, ratio.bse)
    assert_allclose(np.linalg.norm(curves.influence(3), axis=0) / curves.nobs, curves.risk(3).se)


def test_a_persons_influence_is_the_derivative_in_their_weight():
    ratio, person, step = build(TRIALS).fit("ml"), DIED.iloc[0], 1e-5
    nudged = build(TRIALS, sampling_weights=1 + step * (DATA.id == person)).fit("ml")
    slope = (nudged.params - ratio.params).item() / step
    assert_allclose(ratio.influence[person] / ratio.nobs, slope, rtol=1e-3)


@pytest.mark.tolerates("subgroups_noted")
@pytest.mark.parametrize("design", DESIGNS)
def test_no_output_calls_copies_subjects_or_people_clusters(design):
    ratio, curves = fitted(design), fitted(design, wsurv.SurvivalCurves)
    shown = [ratio, ratio.model, curves.summary(), ratio.truncated().summary()]
    shown += [ratio.flow_table().to_string(), ratio.table_one().to_string()]
    shown += [ratio.censoring_test(), *ratio.diagnostics()[["meaning", "advice"]].to_numpy()]
    shown.append(ratio.model.subgroups("id < 150").summary())
    text = " ".join(map(str, shown))
    assert not re.findall("subject|cluster|crude|no adjustment|[{}]", text, re.I)
    assert ("clones" if design == "grace" else "person-trials") in text


def test_figures_name_the_copies():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    def texts(plot):
        figure = plot(ax=Figure().subplots()).figure
        return " ".join(x.get_text() for x in figure.findobj(Text))

    assert "Clones at risk" in texts(fitted("grace", wsurv.SurvivalCurves).plot)
    assert "person-trials" in texts(build(TRIALS).subgroups("id < 150").plot)


def test_a_grace_period_describes_its_people_once_and_points_to_its_balance():
    ratio, first = fitted("grace"), DATA[DATA.start == 0]
    people, *cells = ratio.table_one().squeeze()
    assert people == "300"
    assert_allclose([float(x.split()[0]) for x in cells], first[["age", "lab"]].mean(), atol=0.05)
    for call in (ratio.balance, ratio.balance_table, ratio.plot_balance):
        with raises("not_available", match="follow_up_balance"):
            call()
    assert list(ratio.follow_up_balance().loc["end of grace period"].columns) == ["before", "after"]


def test_crude_clones_are_censored_but_not_weighted():
    with warns("unweighted_clones"):
        crude = build(GRACE).crude()
    assert (crude.method, fitted("grace").method) == ("unweighted", "cloned")
    assert set(crude.copies.weight) == {1}
    assert crude.outcome_table().events.equals(fitted("grace").outcome_table().events)


def test_what_a_grace_period_cannot_do_is_refused_with_the_reason():
    model = build(GRACE)
    for code, call in [
        ("bad_option", lambda: model.fit("ml")),
        ("bad_option", model.fit_regularized),
        ("bad_option", lambda: build(GRACE, estimand="att")),
        ("not_available", fitted("grace").trimmed),
    ]:
        with raises(code, match="grace period"):
            call()
    with raises("bad_option", match="emulate="):
        build(TRIALS).fit(cov_type="model_based")


def test_other_constructors_and_fits_without_a_design_point_to_emulate():
    for call in (
        lambda: wsurv.AIPWSurvivalCurves.from_formula(FORMULA, DATA, **TRIALS),
        lambda: wsurv.HazardRatio(DATA.stop, DATA.death, DATA.treated, **GRACE),
    ):
        with pytest.raises(TypeError, match="from_formula of SurvivalCurves"):
            call()
    with pytest.raises(wsurv.DataError, match="emulate="):
        build({"confounders": "age"})
    with pytest.warns(wsurv.WsurvWarning, match="emulate="):
        build({})


@pytest.mark.parametrize("design", DESIGNS)
def test_subgroups_by_id_are_the_fits_of_those_people(design):
    even = pd.Series(np.arange(300) % 2 == 0, pd.RangeIndex(300, name="id"), name="even")
    row = build(DESIGNS[design]).subgroups(even).table().iloc[1]
    alone = build(DESIGNS[design], subset=DATA.id % 2 == 0).fit()
    assert_allclose([np.log(row.estimate), row.se], [alone.params.item(), alone.bse.item()])
    assert (row.people, row.copies) == (alone.nobs, len(alone.weights))


def test_subgroups_by_trial_are_the_single_trials():
    table = build(TRIALS, confounders="age + lab").subgroups("trial").table()
    assert list(table.people) == list(table.copies) == list(OPENING.groupby("start").size())
    second = build({"emulate": wsurv.SequentialTrials("start == 1")}, confounders="age + lab")
    assert_allclose(np.log(table.estimate[1]), second.fit().params)


def test_fits_of_different_designs_neither_pool_nor_share_a_report():
    natural = build({"emulate": wsurv.GracePeriod(2, "age + lab + start")}).fit()
    for other in (natural, fitted("trials")):
        with raises("different_analyses", match="emulate="):
            wsurv.pool([fitted("grace"), other])
        with raises("different_analyses", match="emulate="):
            wsurv.report(fitted("grace", wsurv.SurvivalCurves), other)
    names = wsurv.compare([fitted("grace"), natural])["estimate"].columns
    assert "uniform" in names[0] and "natural" in names[1]


@pytest.mark.parametrize("design", ["grace", "sustained"])
def test_imputations_pool_with_causes_censoring_and_a_survey(design):
    options = DESIGNS[design] | SURVEY | {"censoring": "age"}
    formula, noise = FORMULA.replace("death", "status"), np.sin(DATA.id) / 10
    fits = [
        build(options, wsurv.CumulativeIncidence, DATA.assign(age=DATA.age + x), formula).fit()
        for x in (noise, -noise)
    ]
    incomplete = DATA.assign(lab=DATA.lab.mask(DATA.start == 2))
    pooled = wsurv.pool(fits, incomplete=incomplete)
    each = [x.incidence(3, 1).estimate for x in fits]
    assert_allclose(pooled.incidence(3, 1).estimate, np.mean(each, axis=0), rtol=1e-3)
    assert pooled.nobs == fits[0].nobs
    report = wsurv.report(pooled, times=3, causes=1, omit=BRIEF)
    assert "of one person and for dependence within 40 clusters" in report.methods
    assert f"imputation, {incomplete.lab.isna().sum()} rows" in report.as_html()
    assert not re.findall("how many values were missing|Count what was missing", report.as_html())


def test_the_checks_of_a_grace_period_do_not_call_starting_stopping():
    table = fitted("grace").diagnostics()
    assert not re.findall("stop", " ".join([*table.meaning, *table.advice]))


def test_a_test_of_few_people_does_not_call_them_clusters():
    test = build(TRIALS, data=DATA[DATA.id < 40]).fit().wald_test()
    assert test.cluster_pvalue is not None and "cluster" not in repr(test)


@pytest.mark.parametrize("design", ["grace", "trials"])
def test_the_bootstrap_resamples_people_whatever_the_order_of_rows(design):
    ours = fitted(design).bootstrap(3).replicates
    assert_allclose(ours, build(DESIGNS[design], data=DATA[::-1]).fit().bootstrap(3).replicates)
    assert (ours.std() > 0).all()


@pytest.mark.parametrize("method", ["ml", "cal_lin", "cal_ridge", "cal_prognostic"])
def test_three_arms_are_weighted_as_person_trials_made_by_hand(method):
    data = DATA.assign(treated=DATA.treated * (1 + DATA.id % 2))
    rows = data.loc[OPENING.index].assign(trial=OPENING.start, death=OPENING.id.isin(DIED))
    rows["time"] = rows.id.map(DATA.groupby("id").stop.max()) - rows.start
    options = {"confounders": TRIALS["confounders"], "reference": 0, "estimand": "atc"}
    by_hand = wsurv.HazardRatio.from_formula(
        "Surv(time, death) ~ treated", rows, cluster="id", **options
    ).fit(method)
    ours = build(TRIALS | options, data=data).fit(method)
    assert_allclose(*(x.hazard_ratio()[["estimate", "se"]] for x in (ours, by_hand)), rtol=1e-6)


def test_the_remedy_for_no_overlap_is_eligibility():
    data = DATA.assign(ill=1 * ((DATA.lab < 0) & (DATA.treated == 0) & (DATA.start > 0)))
    with pytest.raises(wsurv.PositivityError, match="person-trials out with ~data") as caught:
        build(TRIALS, data=data, confounders="age + ill").fit()
    design = wsurv.SequentialTrials(~data.index.isin(caught.value.subjects), until=2)
    with warns("dropped_terms"):
        ratio = build({"emulate": design}, data=data, confounders="age + ill").fit()
    assert len(ratio.weights) == (data.ill[OPENING.index] == 0).sum()
    assert ratio.nobs == 300


@pytest.mark.tolerates("distributions_differ")
def test_the_condition_that_the_diagnostics_advise_is_one_of_eligibility():
    data = DATA[~DATA.id.isin(DATA.id[(DATA.treated == 1) & (DATA.age > 0.2)])]
    table = build(TRIALS, data=data).fit("ml").diagnostics()
    (condition,) = set(re.findall('eligible="(.*?)"', " ".join(table.advice)))
    design = wsurv.SequentialTrials(condition, until=2)
    again = build(TRIALS, data=data, emulate=design).fit("ml").diagnostics()
    assert "subset=" not in " ".join(table.advice)
    assert not table.holds["positivity"] and again.holds["positivity"]


def test_the_advice_on_an_unknown_outcome_needs_no_adherence():
    data = DATA.assign(death=(1.0 * DATA.death).mask(DATA.lost & (DATA.start > 0)))
    with raises("missing_outcome", match='drop it.*censoring="terms"'):
        build(GRACE, data=data)
    ratio = build(GRACE, data=data.dropna(), censoring="age").fit()
    assert set(ratio.follow_up_models) == {"starting", "censoring"}


@pytest.mark.tolerates("wide_limits")
def test_the_report_states_the_strategies_that_were_asked_for():
    def methods(design):
        return wsurv.report(fitted(design, wsurv.SurvivalCurves), omit=BRIEF).methods

    grace, trials, sustained = map(methods, DESIGNS)
    items = ["Eligibility", "Treatment strategies", "Assignment", "Time zero", "Causal contrast"]
    for text in (grace, trials, sustained):
        assert all(f"{x}:" in text for x in (*items, "Analysis", "Identifying assumptions"))
        assert not re.findall("subject|cluster", text, re.I)
    assert all(x in grace for x in ("spread evenly", "never starting", "towards 1"))
    assert "intention-to-treat" in trials and "per-protocol" not in trials
    assert "per-protocol" in sustained and "lab > -1" in sustained
    with raises("conflicting_options"):
        wsurv.report(fitted("grace", wsurv.SurvivalCurves), randomized=True)


def test_the_report_has_the_flow_the_starts_and_the_balance_of_a_grace_period():
    curves = fitted("grace", wsurv.SurvivalCurves)
    report = wsurv.report(curves, omit=["curves", "crude", "weights_over_time", "variances"])
    tables = {x.caption: x for x in report._blocks if hasattr(x, "rows")}
    assert ["Analysed", "300", "600"] in [list(x.cells) for x in tables["Flow of people"].rows]
    starts = OPENING.groupby("start").treated.agg(["size", "sum"]).astype(str)
    assert [
        list(x.cells[1:3]) for x in tables["Starts of treatment"].rows
    ] == starts.values.tolist()
    assert [x.cells[0] for x in tables["Balance as the grace period ended"].rows] == ["age", "lab"]


def test_the_report_names_another_design_and_asks_about_other_data():
    def changes(other):
        curves = fitted("grace", wsurv.SurvivalCurves)
        text = wsurv.report(curves, sensitivity=other, omit=BRIEF).methods
        return text.partition("these changes")[2]

    same = changes(fitted("trials", wsurv.SurvivalCurves))
    assert "3 sequential trials" in same and "[Say how" not in same
    other = changes(build(TRIALS, wsurv.SurvivalCurves, DATA.assign(lab=DATA.lab.round())).fit())
    assert "other data" in other and "[Say how" in other
