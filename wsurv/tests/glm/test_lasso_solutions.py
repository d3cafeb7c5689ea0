"""Whatever the lasso returns is the minimiser, and it says so when there is none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.special import expit

from wsurv.core.design import Design
from wsurv.exceptions import DataError, EstimationError
from wsurv.glm.lasso import Lasso, StandardizedDesign, Unbounded, paths, solver, squares
from wsurv.tests.codes import raises

# Each loss, and its derivative in the linear predictor.
LOSSES = {
    "calibration": (lambda a, e: a * np.exp(-e) + (1 - a) * e, lambda a, e: 1 - a - a * np.exp(-e)),
    "logistic": (lambda y, e: np.logaddexp(0, e) - y * e, lambda y, e: expit(e) - y),
    "squares": (lambda y, e: (y - e) ** 2 / 2, lambda y, e: e - y),
}
CASES = [(loss, False) for loss in LOSSES] + [("squares", True), ("logistic", True)]


class Problem:
    """Half continuous and half binary terms, with unequal weights of which some are zero."""

    def __init__(self, n=200, p=20, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
        self.x[:, p // 2 :] = self.x[:, p // 2 :] > 1
        self.weights = rng.uniform(0.5, 4, n) * (rng.random(n) < 0.9)
        self.folds = np.arange(n) % 5
        self.latent = self.x[:, :3].sum(axis=1) / 2 + rng.logistic(size=n)
        self.arm = (self.latent > 0).astype(float)

    @property
    def z(self):
        varies = np.ptp(self.x, axis=0) > 0
        return (self.x - self.x.mean(axis=0)) * varies / np.where(varies, self.x.std(axis=0), 1)

    def lasso(self, alpha, storage=np.asarray, weights=None, **options):
        names = tuple(map(str, range(self.x.shape[1])))
        design = StandardizedDesign(Design(storage(self.x), names), np.ones(len(self.x)))
        weights = self.weights if weights is None else weights
        return Lasso(design, weights, alpha=alpha, folds=self.folds, **options)

    def responses(self, loss, group):
        if group:
            return (self.latent[:, None] > np.array([-1, 0, 1])).astype(float)
        outside_unit_interval = 1.1 * self.arm - 0.05
        single = {"calibration": self.arm, "logistic": outside_unit_interval}
        return single.get(loss, 100 + self.latent)[:, None]

    def fit(self, loss, group, alpha, **options):
        lasso, y = self.lasso(alpha, **options), self.responses(loss, group)
        return lasso.fit_group(loss, y) if group else [lasso.fit(loss, y[:, 0])]

    def unpack(self, fits):
        slopes = np.zeros((self.x.shape[1], len(fits)))
        for r, fit in enumerate(fits):
            slopes[fit.columns, r] = fit.slopes
        return slopes, self.z @ slopes + [fit.intercept for fit in fits]

    def check_optimal(self, loss, y, fits):
        slopes, eta = self.unpack(fits)
        pull = LOSSES[loss][1](y.reshape(eta.shape), eta) * self.weights[:, None]
        pull /= self.weights.sum()
        assert np.abs(pull.sum(axis=0)).max() < 1e-12
        alpha = fits[0].alpha
        for gradient, row in zip(self.z.T @ pull, slopes, strict=True):
            if row.any():
                assert_allclose(gradient, -alpha * row / np.linalg.norm(row), rtol=0, atol=1e-9)
            else:
                assert np.linalg.norm(gradient) < alpha + 1e-9


@pytest.mark.parametrize(("loss", "group"), CASES)
@pytest.mark.parametrize(
    ("n", "p", "alpha"), [(200, 20, 0.03), (200, 20, None), (80, 450, 0.2), (80, 450, None)]
)
def test_dense_and_sparse_fits_are_optimal_and_equal(loss, group, n, p, alpha):
    problem = Problem(n, p)
    if alpha and loss == "calibration":
        # With p > n it has no solution at the penalties that suit the other losses.
        alpha *= 2
    fits = problem.fit(loss, group, alpha)
    problem.check_optimal(loss, problem.responses(loss, group), fits)
    assert alpha is None or 0 < len(fits[0].columns) < p
    slopes, eta = problem.unpack(problem.fit(loss, group, alpha, storage=sparse.csc_array))
    assert_allclose(slopes, problem.unpack(fits)[0], atol=1e-8)
    for storage in (np.asarray, sparse.csc_array):
        assert_allclose(problem.lasso(alpha, storage).design.predict(fits[0]), eta[:, 0], atol=1e-8)


@pytest.mark.parametrize(("loss", "group"), CASES)
@pytest.mark.parametrize("alpha", [1e-6, None])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
def test_awkward_terms(loss, group, alpha, storage):
    problem = Problem(300, 10)
    x, age = problem.x, 60 + 5 * problem.x[:, 0]
    x[:, 3], x[:, 4], x[:, 5] = age**2, age**3, x[:, 1]
    x[:, 6], x[:, 7] = 0.1, 0.0
    fits = problem.fit(loss, group, alpha, storage=storage)
    problem.check_optimal(loss, problem.responses(loss, group), fits)
    assert not {6, 7} & set(fits[0].columns)


def test_a_sparse_term_with_a_huge_mean_keeps_its_digits():
    problem = Problem()
    problem.x[:, 0] = np.round(8 * problem.x[:, 0])
    expected = problem.fit("squares", False, None)[0]
    problem.x[:, 0] += 2.0**30
    fit = problem.fit("squares", False, None, storage=sparse.csc_array)[0]
    assert_allclose(fit.slopes, expected.slopes, atol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_no_penalty_gives_the_ordinary_fit_on_a_badly_conditioned_design(loss):
    problem = Problem(400, 6)
    age = 60 + 5 * problem.x[:, 0]
    problem.x[:, 3], problem.x[:, 4] = age**2, age**3
    y = problem.responses(loss, False)[:, 0]
    # The same model in an orthogonal basis, where any solver is accurate.
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(400), problem.z]))
    root = optimize.root(
        lambda b: basis.T @ (problem.weights * LOSSES[loss][1](y, basis @ b)),
        np.zeros(7),
        tol=1e-14,
    )
    fit = problem.lasso(0.0).fit(loss, y)
    assert_allclose([fit.intercept, *fit.slopes], np.linalg.solve(triangle, root.x), rtol=1e-9)


@pytest.mark.parametrize(("loss", "group"), CASES)
@pytest.mark.parametrize("alpha", [0.0, 0.1, None])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
def test_no_terms(loss, group, alpha, storage):
    problem = Problem(p=0)
    fits = problem.fit(loss, group, alpha, storage=storage)
    problem.check_optimal(loss, problem.responses(loss, group), fits)


@pytest.mark.parametrize("alpha", [0.0, 0.1, None])
def test_a_constant_response_gives_its_value_whatever_lies_outside_the_fit(alpha):
    problem = Problem()
    fit = problem.lasso(alpha).fit("squares", np.where(problem.weights > 0, 0.3, np.nan))
    assert (fit.intercept, len(fit.columns)) == (0.3, 0)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_response_and_weights_do_not_matter(unit):
    problem = Problem()
    plain = problem.lasso(None).fit("squares", problem.latent)
    fit = problem.lasso(None, weights=problem.weights * unit).fit("squares", problem.latent * unit)
    assert_allclose([fit.alpha, *fit.slopes], unit * np.array([plain.alpha, *plain.slopes]))


@pytest.mark.parametrize(("loss", "group"), CASES)
def test_cross_validation_matches_separate_fits(loss, group):
    problem = Problem()
    y, fits = problem.responses(loss, group), problem.fit(loss, group, None)
    path = fits[0].path
    held_out = [problem.weights * (problem.folds == fold) for fold in range(5)]
    shares = np.sum(held_out, axis=1) / problem.weights.sum()
    means, se = [], []
    for alpha in path.alphas:
        losses = []
        for held in held_out:
            eta = problem.unpack(problem.fit(loss, group, alpha, weights=problem.weights - held))[1]
            losses.append(np.average(LOSSES[loss][0](y, eta).sum(axis=1), weights=held))
        means.append(shares @ losses)
        se.append(np.sqrt(shares @ (losses - means[-1]) ** 2 / 4))
    # The folds are solved to a thousandth of the penalty.
    assert_allclose(path.loss, means, atol=1e-3)
    assert_allclose(path.se, se, atol=1e-3)
    assert 0 < path.best == np.argmin(means) < len(means) - 2
    assert fits[0].alpha == path.alphas[path.best]
    assert_allclose(path.alphas[1:] / path.alphas[:-1], 0.8)
    for alpha, support in zip(path.alphas[: path.best + 1], path.supports, strict=True):
        assert_array_equal(support, problem.fit(loss, group, alpha)[0].columns)
    assert not len(path.supports[0])
    assert len(problem.fit(loss, group, 0.999 * path.alphas[0])[0].columns)


@pytest.mark.parametrize(
    ("loss", "group", "module", "limit"),
    [
        ("calibration", False, paths, "_STACKED_CELLS"),
        ("logistic", True, solver, "_HESSIAN_CELLS"),
        ("squares", False, squares, "_FEW_TERMS"),
    ],
)
def test_the_routes_for_large_problems_agree(loss, group, module, limit, monkeypatch):
    problem = Problem()
    expected = problem.fit(loss, group, None)
    monkeypatch.setattr(squares, "_FEW_TERMS", 0)
    monkeypatch.setattr(module, limit, 0)
    fits = problem.fit(loss, group, None, storage=sparse.csc_array)
    assert_allclose(fits[0].path.loss, expected[0].path.loss, atol=1e-3)
    assert_allclose(problem.unpack(fits)[0], problem.unpack(expected)[0], atol=1e-8)


@pytest.mark.parametrize("loss", ["calibration", "logistic"])
@pytest.mark.parametrize("seed", range(3))
def test_solutions_end_at_the_penalty_that_a_linear_programme_gives(loss, seed):
    problem = Problem(60, 40, seed)
    y, share = problem.responses(loss, False)[:, 0], problem.weights / problem.weights.sum()
    # The least imbalance that any fitted values can leave.
    curved, target, most = (y, 1 - y, None) if loss == "calibration" else (1, y, 1)
    sums, goal, ones = problem.z.T * share * curved, share * target @ problem.z, np.ones((40, 1))
    critical = optimize.linprog(
        np.r_[np.zeros(60), 1],
        A_ub=np.block([[sums, -ones], [-sums, -ones]]),
        b_ub=np.r_[goal, -goal],
        A_eq=[np.r_[share * curved, 0]],
        b_eq=[share @ target],
        bounds=[(0, most)] * 60 + [(0, None)],
    ).fun
    problem.check_optimal(loss, y, [problem.lasso(1.01 * critical).fit(loss, y)])
    with pytest.raises(Unbounded):
        problem.lasso(0.99 * critical).fit(loss, y)


@pytest.mark.parametrize("alpha", [0.0, 0.02])
def test_a_category_missing_from_the_arm_is_named_and_the_mirror_case_is_solved(alpha):
    problem = Problem(400, 8)
    problem.x[:, 6] *= 1 - problem.arm
    with pytest.raises(Unbounded, match=r"columns \[6\]") as caught:
        problem.lasso(alpha).fit("calibration", problem.arm)
    assert caught.value.columns.tolist() == [6]
    mirror = problem.lasso(alpha).fit("calibration", 1 - problem.arm)
    problem.check_optimal("calibration", 1 - problem.arm, [mirror])


def test_an_unbounded_fold_ends_the_path():
    problem = Problem(400, 8)
    problem.x[:, 6] = (problem.arm == 0) & (np.arange(400) < 40)
    fit = problem.lasso(None).fit("calibration", problem.arm)
    assert np.isfinite(fit.path.loss[:-1]).all()
    assert fit.path.loss[-1] == fit.path.se[-1] == np.inf
    assert fit.alpha > fit.path.alphas[-1]
    problem.check_optimal("calibration", problem.arm, [fit])


@pytest.mark.parametrize("complete", [True, False])
def test_separation_has_a_solution_only_with_a_penalty(complete):
    problem = Problem(400, 8)
    y = problem.x[:, 6] if complete else np.maximum(problem.arm, problem.x[:, 6])
    with pytest.raises(Unbounded) as caught:
        problem.lasso(0.0).fit("logistic", y)
    assert caught.value.columns[0] == 6
    problem.check_optimal("logistic", y, [problem.lasso(1e-4).fit("logistic", y)])


@pytest.mark.parametrize("alpha", [0.0, 0.1, None])
@pytest.mark.parametrize("mean", [-0.1, 0.0, 1.0, 1.1])
def test_a_logistic_mean_outside_the_open_unit_interval(alpha, mean):
    problem = Problem()
    lasso, y = problem.lasso(alpha), np.column_stack([problem.arm, np.full(200, mean)])
    with pytest.raises(Unbounded, match="the intercept"):
        lasso.fit("logistic", y[:, 1])
    with pytest.raises(Unbounded, match="the intercept"):
        lasso.fit_group("logistic", y)
    assert [fit is None for fit in lasso.fit_each("logistic", y)] == [False, True]


def test_a_group_runs_away_below_some_penalty():
    problem = Problem()
    y = np.column_stack([problem.arm, 1.5 * problem.x[:, 15] - 0.1])
    problem.check_optimal("logistic", y, problem.lasso(0.3).fit_group("logistic", y))
    with pytest.raises(Unbounded) as caught:
        problem.lasso(0.05).fit_group("logistic", y)
    assert caught.value.columns[0] == 15


def test_a_response_with_one_event_cannot_be_tuned_and_does_not_spoil_a_group():
    problem = Problem()
    rare = np.arange(200) == problem.weights.argmax()
    lasso = problem.lasso(None)
    alone = lasso.fit("logistic", rare)
    assert (alone.path.loss.tolist(), len(alone.columns)) == ([np.inf], 0)
    y = np.column_stack([problem.arm, rare])
    fits = lasso.fit_group("logistic", y)
    problem.check_optimal("logistic", y, fits)
    assert fits[0].path.best > 0


def test_a_fit_that_has_not_converged_is_not_returned(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_STEPS", 2)
    with raises("not_converged", EstimationError):
        Problem().fit("calibration", False, 0.03)


def test_bad_input():
    problem = Problem()
    for alpha in (-1.0, np.nan, np.inf):
        with pytest.raises(DataError, match="alpha must be"):
            problem.lasso(alpha)
    for weights in (np.zeros(200), -problem.weights, problem.weights + np.inf):
        with pytest.raises(EstimationError, match="weights"):
            problem.lasso(0.1, weights=weights)
    with pytest.raises(DataError, match="one fold"):
        problem.lasso(None, weights=problem.folds == 0)
    with raises("not_finite", EstimationError):
        problem.lasso(0.1).fit("squares", np.full(200, np.nan))
    with pytest.raises(ValueError, match="0 or 1"):
        problem.lasso(0.1).fit("calibration", problem.latent)
