"""Calibration on a prognostic score, against its equations written out and their derivative."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import visits
from wsurv.tests.literal import _minimum

pytestmark = pytest.mark.tolerates(
    "narrow_variance", "distributions_differ", "events_beyond_the_overlap"
)

TERMS, TIME = ["age", "sex", "z"], 4


class Literal:
    """The weights on (1, scores, terms), as a function of the subjects' sampling weights.

    The exposures, the scales and the ridges stay those of the weights that the subjects have.
    """

    def __init__(self, subjects, causes, estimand):
        self.arm, weights = subjects["arm"].to_numpy(), subjects["sampling"].to_numpy()
        self.arms = np.unique(self.arm)
        self.target = {"ate": self.arms, "att": [1], "atc": [0]}[estimand]
        self.sizes, self.unit = np.bincount(self.arm, weights), weights.mean()
        x = subjects[TERMS].to_numpy(float)
        x = x - np.average(x, axis=0, weights=weights)
        self.x = x / np.sqrt(np.average(x**2, axis=0, weights=weights))
        self.events = [subjects["status"].isin(cause).to_numpy(float) for cause in causes]
        self.exposures = [self._exposure(subjects, event, weights) for event in self.events]
        self.spreads = np.sqrt(np.average(self.log_rates(weights) ** 2, axis=0, weights=weights))

    def _exposure(self, subjects, event, weights):
        start, stop = subjects["start"].to_numpy(), subjects["stop"].to_numpy()
        exposure = np.zeros(len(stop))
        for i in np.flatnonzero(event):
            at_risk = (self.arm == self.arm[i]) & (start < stop[i]) & (stop[i] <= stop)
            exposure += at_risk * weights[i] / (weights @ at_risk)
        return exposure

    def log_rates(self, weights):
        z = np.column_stack([self.arm[:, None] == self.arms, self.x])
        ridge = self.unit * np.repeat([0, len(TERMS)], [len(self.arms), len(TERMS)])

        def slopes(event, exposure):
            return _minimum(
                lambda b: weights @ (exposure * np.exp(z @ b) - event * (z @ b)) + ridge @ b**2 / 2,
                lambda b: z.T @ (weights * (exposure * np.exp(z @ b) - event)) + ridge * b,
                lambda b: (z.T * weights * exposure * np.exp(z @ b)) @ z + np.diag(ridge),
                z.shape[1],
            )[len(self.arms) :]

        return self.x @ np.column_stack([*map(slopes, self.events, self.exposures)])

    def weights(self, weights):
        scores = self.log_rates(weights) / self.spreads
        f = np.column_stack([np.ones(len(scores)), scores, self.x])
        ridge = np.repeat([0, 0.5, 500], [1, len(self.events), len(TERMS)])
        ridge = ridge * self.sizes[self.target].sum() / len(f)

        def odds(own, other, ridge):
            params = _minimum(
                lambda g: own @ np.exp(-f @ g) + other @ f @ g + ridge @ g**2 / 2,
                lambda g: f.T @ (other - own * np.exp(-f @ g)) + ridge * g,
                lambda g: (f.T * own * np.exp(-f @ g)) @ f + np.diag(ridge),
                f.shape[1],
            )
            return (own > 0) * np.exp(-f @ params)

        total = np.isin(self.arm, self.target) * 1.0
        for arm in self.arms:
            others = np.setdiff1d(self.target, arm)
            for other in others:
                share = self.sizes[other] / self.sizes[others].sum()
                total += odds(
                    weights * (self.arm == arm), weights * (self.arm == other), share * ridge
                )
        return total


def cohort(arms=2, *, late=False, rows=False, sampled=True):
    """Return the data, and a row for each subject with the follow-up that is analysed."""
    data = visits(5, 130, arms=arms)
    first = data.groupby("id").transform("first")
    data = data.assign(
        z=first["lab"] + first["age"] ** 2 / 3, sampling=3 * data["sampling"] ** sampled
    )
    subjects = data.groupby("id").last().assign(start=0.0)
    if late:
        subjects["start"] = np.floor(subjects["stop"] * (subjects.index % 3) / 3)
    return data if rows else subjects, subjects


# Name: the options of `cohort`, and those of the models.
DESIGNS = {
    "plain": ({"sampled": False}, {}),
    "att": ({}, {"estimand": "att"}),
    "atc": ({}, {"estimand": "atc"}),
    "three arms": ({"arms": 3}, {"reference": 0}),
    "three arms, att": ({"arms": 3}, {"reference": 0, "treated": 1, "estimand": "att"}),
    "entry": ({"late": True}, {}),
    "causes": ({}, {"cause": 2, "hazard": "subdistribution"}),
    "follow-up": ({"rows": True}, {"id": "id", "censoring": "lab"}),
}


def fits(data, method, cov_type, cause=None, hazard=None, **options):
    times = "start, stop" if data["start"].any() else "stop"
    formula = f"Surv({times}, status{'' if cause else ' > 0'}) ~ arm"
    kind = wsurv.CumulativeIncidence if cause else wsurv.SurvivalCurves
    options["sampling_weights"] = "sampling"
    curves = kind.from_formula(formula, data, **options)
    ratio = wsurv.HazardRatio.from_formula(formula, data, cause=cause, hazard=hazard, **options)
    return curves.fit(method, cov_type), ratio.fit(method, cov_type)


def estimates(curves, ratio):
    return np.append(ratio.params, curves.contrast(TIME, kind="risk_difference")["estimate"])


@pytest.mark.parametrize("design", DESIGNS)
def test_weights_equal_the_equations_and_influence_their_derivative(design):
    (data, subjects), options = cohort(**DESIGNS[design][0]), DESIGNS[design][1]
    causes = [[1], [2]] if "cause" in options else [[1, 2]]
    literal, weights = (
        Literal(subjects, causes, options.get("estimand", "ate")),
        subjects["sampling"],
    )
    curves, ratio = fits(data, "cal_prognostic", "calibrated", confounders=TERMS, **options)
    assert_allclose(curves.weights, literal.weights(weights.to_numpy()), rtol=1e-7)
    assert_allclose(ratio.weights, curves.weights, rtol=1e-12)

    def nudged(step):
        moved = weights * np.exp(step)
        both = pd.DataFrame({"sampling": moved, "own": literal.weights(moved.to_numpy())})
        changed = data.drop(columns="sampling").join(both, on="id")
        plain = {name: value for name, value in options.items() if name != "estimand"}
        return estimates(*fits(changed, "weighted", "survival_robust", weights="own", **plain))

    n, n_ratios = len(subjects), len(ratio.params)
    by_arm = curves.influence(TIME).to_numpy() * (1 if "cause" in options else -1)
    slopes = np.column_stack([ratio.influence, by_arm[:, 1:] - by_arm[:, :1]]) / n
    # Each log weight moves by at least 1, so that an error in any one subject shows in full.
    rng = np.random.default_rng(0)
    direction = rng.choice([-1, 1], n) * rng.uniform(1, 2, n)
    numerical = (nudged(1e-5 * direction) - nudged(-1e-5 * direction)) / 2e-5
    assert_allclose(direction @ slopes, numerical, atol=1e-7)
    assert_allclose(ratio.bse, np.linalg.norm(slopes[:, :n_ratios], axis=0))


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize("design", ["att", "three arms", "entry", "causes", "follow-up"])
def test_errors_of_whole_curves_are_sums_of_the_influence(design, cluster):
    (data, subjects), options = cohort(**DESIGNS[design][0]), DESIGNS[design][1]
    curves = fits(data, "cal_prognostic", None, confounders=TERMS, cluster=cluster, **options)[0]
    times = np.arange(1, 8, 0.25)
    influence = curves.influence(times).to_numpy().reshape(len(subjects), -1, len(times))
    gaps = pd.DataFrame((influence[:, 1:] - influence[:, :1]).reshape(len(subjects), -1))
    units = subjects[cluster].to_numpy() if cluster else gaps.index
    expected = np.linalg.norm(gaps.groupby(units).sum(), axis=0) / len(subjects)
    assert_allclose(
        np.sort(curves.contrast(times, kind="risk_difference")["se"]), np.sort(expected)
    )
