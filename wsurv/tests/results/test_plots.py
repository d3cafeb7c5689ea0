"""Each plot method draws the stored fit on the axes that it is given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

Figure = pytest.importorskip("matplotlib.figure").Figure

DATA = cohort(0, n=300)
THETA = model(wsurv.HazardRatio, DATA).fit()
CURVES = model(wsurv.SurvivalCurves, DATA).fit()


@pytest.fixture
def ax():
    return Figure().subplots()


def heights(ax, times):
    """Read each long line of the axes, as a step function, at `times`."""
    lines = [
        line for line in ax.lines if len(line.get_xdata()) > 5 and line.get_linestyle() != "None"
    ]
    return [
        line.get_ydata()[np.searchsorted(line.get_xdata(), times, "right") - 1] for line in lines
    ]


def shaded_range(ax, which):
    return np.ptp(np.vstack([path.vertices for path in ax.collections[which].get_paths()]), axis=0)


def texts(ax):
    return {artist.get_text() for artist in ax.findobj(lambda artist: hasattr(artist, "get_text"))}


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("kind", ["survival", "risk"])
def test_curves_and_difference(ax, kind):
    survival = CURVES.survival([0.5, 2, 4.5])["estimate"].to_numpy().reshape(2, 3)
    expected = survival if kind == "survival" else 1 - survival
    assert CURVES.plot(kind, censor_marks=True, ax=ax) is ax
    assert_allclose(heights(ax, [0.5, 2, 4.5]), expected)
    other = CURVES.plot_difference(kind, ax=Figure().subplots())
    assert_allclose(heights(other, [0.5, 2, 4.5]), np.diff(expected, axis=0))


def test_a_figure_can_end_before_follow_up_does():
    data = cohort(0, 400)
    data["time"] = np.random.default_rng(0).exponential(size=400)
    curves = model(wsurv.SurvivalCurves, data).fit()
    for until, end in [(None, data["time"].max()), (1, 1), (np.inf, data["time"].max())]:
        ax = curves.plot(until=until)
        assert max(line.get_xdata().max() for line in ax.lines) == pytest.approx(end)
    assert curves.plot_difference(until=1).lines[0].get_xdata().max() == pytest.approx(1)
    ax = model(wsurv.HazardRatio, data).fit().plot_hazard_ratio(until=1)
    assert ax.get_xlim()[1] == pytest.approx(1)


def test_a_band_is_drawn_where_it_holds(ax):
    CURVES.plot(interval="band", ax=ax)
    band = CURVES.confidence_band().query("arm == 0")
    expected = [np.ptp(band["time"]), band["upper"].max() - band["lower"].min()]
    assert_allclose(shaded_range(ax, 0), expected)


def test_at_risk_table_has_raw_counts_unless_weighted_ones_are_asked_for(ax):
    raw = {str(size) for size in DATA["treatment"].value_counts()}
    assert raw | {"Number at risk"} <= texts(CURVES.plot(ax=ax))
    weighted = texts(CURVES.plot(at_risk="weighted", ax=Figure().subplots()))
    assert "Weighted number at risk" in weighted
    assert not raw & weighted


@pytest.mark.parametrize(
    ("draw", "label"),
    [
        (THETA.plot_variances, "survival_robust"),
        (THETA.plot_balance, "x1"),
        (THETA.propensity.plot_overlap, "treatment"),
        (THETA.propensity.plot_scores, "treatment"),
        (lambda ax: wsurv.plot_comparison({"mine": THETA, "other": THETA}, ax=ax), "mine"),
        (lambda ax: THETA.model.fit_regularized().regularization.plot(ax=ax), "outcome"),
        (lambda ax: THETA.model.fit_regularized("rcal_lin").regularization.plot(ax=ax), "at risk"),
        (
            lambda ax: wsurv.plot_standardized_difference(
                CURVES, CURVES.model.fit("unweighted"), [1, 2, 3], ax=ax
            ),
            "unweighted",
        ),
    ],
)
def test_other_figures_carry_their_labels(ax, draw, label):
    assert draw(ax=ax) is ax
    assert any(label in text for text in texts(ax.figure))
