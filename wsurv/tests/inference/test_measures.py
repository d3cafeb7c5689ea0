"""A measure that is listed once reaches contrasts, pooling, subgroups, bootstraps and reports."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wsurv
from wsurv import CumulativeIncidence, SurvivalCurves
from wsurv.inference import quantities
from wsurv.inference.curves.measures import Measure, Unit, of_whole_curve
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import cohort, model

pytestmark = pytest.mark.tolerates("wide_limits")

COLUMNS = ["estimate", "se", "lower", "upper"]
CONTRASTS = pytest.mark.parametrize("contrast", ["difference", "ratio"])


def imputations(data):
    rng = np.random.default_rng(0)
    return [data.assign(x1=data["x1"] + rng.normal(0, 0.3, len(data))) for _ in range(2)]


def three_arms(kind, data):
    """Three doses, and for cumulative incidence two causes."""
    data = data.assign(dose=data["treatment"] * (1 + data.index % 2))
    if kind is CumulativeIncidence:
        data["event"] *= 1 + (data.index % 3 == 0)
    return kind.from_formula("Surv(time, event) ~ dose", data, confounders="x1", reference=0)


def report_rows(report, heading):
    """Return the cells of the report's row that starts with `heading`, and of the next two."""
    rows = [
        [html.unescape(re.sub("<.*?>", "", x)) for x in re.findall("<t[hd].*?</t[hd]>", row, re.S)]
        for row in re.findall("<tr.*?</tr>", report.as_html(), re.S)
    ]
    (first,) = (at for at, row in enumerate(rows) if row[0].startswith(heading))
    return rows[first : first + 3]


@pytest.mark.tolerates("few_events_to_resample")
@pytest.mark.parametrize(
    ("kind", "contrast"), [(SurvivalCurves, "ratio"), (CumulativeIncidence, "difference")]
)
def test_every_route_to_a_mean_time_agrees(kind, contrast):
    models = [three_arms(kind, x) for x in imputations(cohort(0, 400))]
    fits, by_cause = [x.fit() for x in models], kind is CumulativeIncidence
    options = {"cause": 2} if by_cause else {}
    name = f"{'time_lost' if by_cause else 'rmst'}_{contrast}"

    def expected(fit):
        ask = fit.time_lost if by_cause else fit.rmst
        rows = pd.concat([ask(x, **options).loc[contrast] for x in (2.5, 4)])
        return rows.sort_values("arm", kind="stable")[COLUMNS].to_numpy(float)

    for fit in (fits[0], wsurv.pool(fits)):
        assert_allclose(fit.contrast([2.5, 4], kind=name, **options)[COLUMNS], expected(fit))
        compared = wsurv.compare([fit], [2.5, 4], kind=name)
        assert_allclose(compared.xs(2, level="cause") if by_cause else compared, expected(fit))

    groups = [x.subgroups("x3", times=[2.5, 4], kind=name, **options) for x in models]
    levels = [[part.fits["x3", level] for part in groups] for level in (0, 1)]
    assert_allclose(groups[0].table()[COLUMNS], np.vstack([expected(x[0]) for x in levels]))
    pooled = np.vstack([expected(wsurv.pool(x)) for x in levels])
    assert_allclose(wsurv.pool(groups).table()[COLUMNS], pooled)

    resampled = fits[0].bootstrap(40, times=[2.5, 4], kind=name, **options)
    assert_allclose(resampled.table()["estimate"][-4:], expected(fits[0])[:, 0])
    assert_allclose(resampled.bse[-4:], expected(fits[0])[:, 1], rtol=0.4)


@pytest.mark.tolerates("after_follow_up", "censoring_certain")
@pytest.mark.parametrize(
    ("kind", "options"), [(SurvivalCurves, {"start": 1}), (wsurv.AIPWSurvivalCurves, {})]
)
def test_many_horizons_give_what_each_gives_alone(kind, options):
    curves = model(kind, cohort(1, 300), **options).fit()
    times = np.append(np.linspace(6, 1.5, 40), 99)
    means, lost = (curves.contrast(times, f"{x}_difference") for x in ("rmst", "time_lost"))
    for row in (0, 31, 39):
        alone = curves.rmst(times[row]).loc["difference"]
        assert_allclose(means.loc[row, alone.index], alone)
    assert means.iloc[-1].drop("time").isna().all()
    assert_allclose(lost[COLUMNS], means[["estimate", "se", "upper", "lower"]] * [-1, 1, -1, -1])


@pytest.mark.tolerates("outcomes_differ")
def test_a_pooled_mean_survival_has_no_limit_past_the_horizon():
    data = cohort(1).assign(time=5.0, event=0)
    sets = [
        data.assign(event=(data.index < n) * 1, time=5.0 - 4 * (data.index < n)) for n in (2, 9)
    ]
    pooled = wsurv.pool(model(SurvivalCurves, x).fit() for x in sets)
    assert pooled.rmst(5)["upper"].iloc[:2].max() == 5


def test_a_bootstrap_of_one_kind_has_the_replicates_of_the_default():
    curves = model(SurvivalCurves, cohort(2)).fit()
    usual, asked = (curves.bootstrap(5, times=[0, 3], kind=x) for x in (None, "risk_ratio"))
    pd.testing.assert_frame_equal(asked.table(), usual.table(scale="ratio"))
    pd.testing.assert_frame_equal(asked.table(scale="difference"), usual.table(scale="risk"))


def test_figures_and_reports_name_the_horizon_and_the_unit():
    labels = {"time": "months", "arms": {0: "None", 1: "Low", 2: "High"}, "causes": {2: "stroke"}}
    labelled = three_arms(CumulativeIncidence, cohort(3, 400)).labelled(**labels)
    fits = [labelled.fit("ml"), labelled.fit()]
    ax = wsurv.plot_comparison(fits, times=4, kind="time_lost_difference")
    assert "Time lost difference up to 4 months" in " ".join(ax.get_xlabel().split())
    drawn = np.concatenate([x.get_xdata() for x in ax.lines if x.get_marker() == "s"])
    table = wsurv.compare(fits, 4, kind="time_lost_difference")
    assert_allclose(np.sort(drawn), np.sort(table["estimate"], axis=None))
    assert ax.get_xscale() == "linear"
    assert wsurv.plot_comparison(fits, times=4, kind="time_lost_ratio").get_xscale() == "log"

    groups = labelled.subgroups("x3", times=4, kind="time_lost_difference", cause=2)
    assert "stroke up to 4 months" in " ".join(groups.plot().get_xlabel().split())
    page = wsurv.report(fits[1], subgroups=groups, times=4, omit="curves").as_html()
    assert "Time lost difference for stroke up to 4 months in subgroups, in months" in page


def test_kinds_that_have_no_meaning_are_refused():
    data = cohort(4)
    curves, hr = (model(x, data).fit() for x in (SurvivalCurves, wsurv.HazardRatio))
    with raises("kind_not_offered"):
        curves.bootstrap(5, kind="hazard_ratio")
    with raises("kind_not_offered", match="time_lost_difference"):
        three_arms(CumulativeIncidence, data).fit().contrast(3, kind="rmst_difference")
    with raises("horizon_too_early"):
        curves.contrast([0, 3], "rmst_ratio")
    with raises("scale_with_kind"):
        wsurv.compare([curves], 3, kind="rmst_ratio", scale="risk")
    with raises("option_for_curves"):
        wsurv.compare([hr], kind="rmst_ratio")
    with raises("kind_needed"):
        wsurv.plot_comparison([curves])


# The recipe "Adding an estimand" of the contributors' page.
def average_hazard(survival, widths, ends):
    risk, mean = 1 - survival @ ends, survival @ widths
    rate = risk / mean
    return rate, -(ends + rate[:, None] * widths) / mean[:, None]


AVERAGE_HAZARD = Measure(
    "average hazard",
    of_whole_curve(average_hazard),
    unit=Unit.PER_TIME,
    is_bounded=False,
    definition="the risk divided by the restricted mean survival time",
)


class TestAverageHazard:
    @pytest.fixture(autouse=True)
    def listed(self, monkeypatch):
        monkeypatch.setattr(quantities, "MEASURES", (*quantities.MEASURES, AVERAGE_HAZARD))

    @staticmethod
    def from_curves(fit, contrast=None):
        """Each arm's risk over its restricted mean at time 5, or their difference or log ratio."""
        rates = fit.risk(5)["estimate"].to_numpy() / fit.rmst(5)["estimate"].to_numpy()[:2]
        if contrast is None:
            return rates
        return np.diff(np.log(rates) if contrast == "ratio" else rates).item()

    @staticmethod
    def estimates(table, contrast):
        return np.log(table["estimate"]) if contrast == "ratio" else table["estimate"]

    def test_its_standard_error_is_that_of_a_numerical_derivative(self):
        data = cohort(5, 40)

        def fit(weights):
            options = {"confounders": "x1", "sampling_weights": weights}
            return model(SurvivalCurves, data, **options).fit("ml", cov_type="stacked")

        curves = fit(np.ones(40))
        nudged = np.array([self.from_curves(fit(1 + 1e-6 * row)) for row in np.eye(40)])
        rates = self.from_curves(curves)
        for contrast, scale in (("difference", np.asarray), ("ratio", np.log)):
            slopes = np.diff(scale(nudged) - scale(rates)) / 1e-6
            se = curves.contrast(5, f"average_hazard_{contrast}")["se"].item()
            assert se == pytest.approx(np.linalg.norm(slopes), rel=1e-4)

    @CONTRASTS
    def test_it_is_pooled_split_compared_and_resampled(self, contrast):
        models = [model(SurvivalCurves, x) for x in imputations(cohort(6, 400))]
        fits, kind = [x.fit() for x in models], f"average_hazard_{contrast}"
        each = [self.from_curves(fit, contrast) for fit in fits]
        errors = np.array([fit.contrast(5, kind)["se"].item() for fit in fits])

        pooled = wsurv.pool(fits).contrast(5, kind)
        assert_allclose(self.estimates(pooled, contrast), np.mean(each))
        assert_allclose(pooled["se"] ** 2, np.mean(errors**2) + 1.5 * np.var(each, ddof=1))
        assert_allclose(self.estimates(wsurv.compare(fits, 5, kind=kind), contrast), [each])

        groups = models[0].subgroups("x3", times=5, kind=kind)
        within = [self.from_curves(fit, contrast) for fit in groups.fits.values()]
        assert_allclose(self.estimates(groups.table(), contrast), within)
        statistic = np.diff(within) ** 2 / np.sum(groups.table()["se"] ** 2)
        assert_allclose(groups.interaction_test()["statistic"], statistic)

        resampled = fits[0].bootstrap(60, times=5, kind=kind).table()[-1:]
        assert_allclose(self.estimates(resampled, contrast), each[0])
        assert_allclose(resampled["se"], errors[0], rtol=0.3)

    @pytest.mark.parametrize("n", [40, 400])
    def test_its_limits_do_not_depend_on_the_unit_of_time(self, n):
        def tables(unit):
            sets = [x.assign(time=x["time"] * unit) for x in imputations(cohort(7, n))]
            fits = [model(SurvivalCurves, x, confounders="x1").fit() for x in sets]
            return [
                fit.contrast(4 * unit, f"average_hazard_{contrast}")[[*COLUMNS, "pvalue"]] * factor
                for fit in (fits[0], wsurv.pool(fits))
                for contrast, factor in (("ratio", 1), ("difference", [unit] * 4 + [1]))
            ]

        for unit in (365.25, 1 / 365.25):
            assert_allclose(tables(unit), tables(1), rtol=1e-6)

    def test_with_few_events_its_limits_are_near_the_exact_ones(self):
        """The ratio of two Poisson rates has mid-p limits from the binomial distribution."""
        data = pd.DataFrame({"treatment": np.repeat([0, 1], 500), "time": 5.0, "event": 0})
        data.loc[[*range(6), 500, 501], ["time", "event"]] = 2.5, 1
        curves = model(SurvivalCurves, data, confounders=None).fit("unweighted")
        limits = curves.contrast(5, "average_hazard_ratio")[["lower", "upper"]].to_numpy().ravel()
        share = stats.binom(8, limits / (1 + limits))
        assert_allclose(np.abs(share.cdf(2) - share.pmf(2) / 2 - [1, 0]), 0.025, atol=0.01)

    @pytest.mark.parametrize("pooled", [False, True])
    def test_the_report_gives_it_per_unit_of_time(self, pooled):
        # In these units the rates are above 1, which no proportion is.
        sets = [x.assign(time=x["time"] / 10) for x in imputations(cohort(8, 400))]
        fits = [model(SurvivalCurves, x).fit().labelled(time="years") for x in sets[: 1 + pooled]]
        results = wsurv.pool(fits) if pooled else fits[0]
        report = wsurv.report(results, times=0.5, omit=["curves", "supplement"])
        heading, control, treated = report_rows(report, "Average hazard")
        assert heading[0] == "Average hazard up to 0.5 years, per year"

        def shown(cell):
            return list(map(float, re.findall(r"-?\d+\.\d+", cell.replace("\N{MINUS SIGN}", "-"))))

        rates = [x.risk(0.5)["estimate"] / x.rmst(0.5)["estimate"].to_numpy()[:2] for x in fits]
        estimates, lower, upper = np.transpose([shown(control[1]), shown(treated[1])])
        assert_allclose(estimates, np.mean(rates, axis=0), atol=0.051)
        assert ((lower > 1) & (lower < estimates) & (estimates < upper)).all()
        difference = results.contrast(0.5, "average_hazard_difference")
        assert_allclose(
            shown(treated[2]), difference[["estimate", "lower", "upper"]].iloc[0], 0, 0.051
        )
        assert f"Average hazard was {AVERAGE_HAZARD.definition}" in report.methods
