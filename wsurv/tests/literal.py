"""The paper's equations written out with n-by-K arrays: slow, obvious and independent.

Time runs over the periods 1, 2, ..., K. Column k of an array belongs to period k, and column 0
to the start. Nothing here uses wsurv.
"""

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit


def terms(data):
    return np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])


def _minimum(loss, score, hessian, size):
    params = minimize(loss, np.zeros(size), jac=score, hess=hessian, method="trust-exact").x
    for _ in range(3):
        params -= np.linalg.solve(hessian(params), score(params))
    assert np.abs(score(params)).max() < 1e-9
    return params


def logistic(f, y, weights):
    """Fitted values of weighted logistic regression (eq:CAL-alpha)."""
    params = _minimum(
        lambda a: weights @ (np.logaddexp(0, f @ a) - y * (f @ a)),
        lambda a: f.T @ (weights * (expit(f @ a) - y)),
        lambda a: (f.T * weights * expit(f @ a) * expit(-f @ a)) @ f,
        f.shape[1],
    )
    return expit(f @ params)


def linear(f, y, weights):
    root = np.sqrt(weights)
    return f @ np.linalg.lstsq(f * root[:, None], y * root, rcond=None)[0]


def calibrated(f, member):
    """The probability of the arm `member` (eq:CAL-gamma)."""
    params = _minimum(
        lambda g: member @ np.exp(-f @ g) + (1 - member) @ (f @ g),
        lambda g: f.T @ (1 - member / expit(f @ g)),
        lambda g: (f.T * member * np.exp(-f @ g)) @ f,
        f.shape[1],
    )
    return expit(f @ params)


class Arm:
    """One arm, given every subject's probability of being in it."""

    def __init__(self, data, arm, probability, last):
        periods = np.arange(last + 1)
        time, event = data["time"].to_numpy()[:, None], data["event"].to_numpy()[:, None]
        self.f, self.n, self.last = terms(data), len(data), last
        self.w = (data["treatment"].to_numpy() == arm) / probability
        self.odds = self.w * (1 - probability)
        self.at_risk = (time >= periods).astype(float)
        self.dies = ((time == periods) & (event == 1)).astype(float)
        self.survives = self.at_risk - self.dies
        self.W = self.w @ self.at_risk / self.n
        self.q = self.w @ self.dies / (self.w @ self.at_risk)
        self.km = np.cumprod(1 - self.q)
        # The calibrated constants of eq:CAL-rho and eq:CAL-eta.
        self.rho = np.append(1, self.w @ self.at_risk[:, 1:] / (self.w @ self.survives[:, :-1]))
        self.eta = self.w @ self.survives / (self.w @ self.at_risk)

    def imputed(self, k):
        uncensored = np.cumprod(self.rho)
        value = self.survives[:, k] / uncensored[k]
        for j in range(k):
            stays = self.at_risk[:, j + 1] / self.rho[j + 1] - 1
            value -= self.survives[:, j] / uncensored[j] * stays * self.eta[j + 1 : k + 1].prod()
        return value

    def ipw(self, k):
        return self.w @ self.survives[:, k] / self.rho[: k + 1].prod() / self.n

    def phi_constant(self, k):
        """eq:phi-ps with constant censoring and survival probabilities."""
        return self.w * self.imputed(k) - (self.w - 1) * self.eta[: k + 1].prod()

    def augmented(self, y, regression):
        """eq:AIPW-cross-section and eq:AIPW-W, term by term."""
        constant = np.ptp(y[self.w > 0]) < 1e-12
        fitted = y[self.w > 0][0] if constant else regression(self.f, y, self.odds)
        return self.w * y - (self.w - 1) * fitted

    def robust_variance(self, k):
        """eq:weighted-KM-Vr."""
        residual = (self.dies - self.q * self.at_risk) / (self.w @ self.survives)
        return self.km[k] ** 2 * np.sum((self.w * residual[:, : k + 1].sum(axis=1)) ** 2)

    def model_based_variance(self, k):
        """eq:weighted-KM-Vb."""
        spread = self.w**2 @ self.at_risk / (self.w @ self.at_risk) ** 2
        return self.km[k] ** 2 * np.sum((spread * self.q / (1 - self.q))[: k + 1])


def calibrated_arms(data, last):
    member = [(data["treatment"] == arm).to_numpy(float) for arm in (0, 1)]
    return [Arm(data, arm, calibrated(terms(data), member[arm]), last) for arm in (0, 1)]


def ml_arms(data, last):
    treated = logistic(terms(data), data["treatment"].to_numpy(), np.ones(len(data)))
    return [Arm(data, 0, 1 - treated, last), Arm(data, 1, treated, last)]


def breslow_peto(W, q, offset=0.0):
    """The root of eq:weighted-BP."""

    def score(theta):
        ratio = np.exp(theta)
        return np.sum(W[1] * W[0] / (W[1] * ratio + W[0]) * (q[1] - q[0] * ratio)) + offset

    return brentq(score, -5, 5, xtol=1e-14)


def calibrated_theta(arms, regression):
    """eq:CAL-theta and eq:CAL-theta-Vr, with their 4K regressions."""
    periods = range(arms[0].last + 1)
    phi = np.array([[a.augmented(a.imputed(k), regression) for k in periods] for a in arms])
    psi = np.array([[a.augmented(a.at_risk[:, k], regression) for k in periods[1:]] for a in arms])
    S, W = phi.mean(axis=2), psi.mean(axis=2)
    q = 1 - S[:, 1:] / S[:, :-1]
    theta = breslow_peto(W, q)
    ratio = np.exp(theta)
    D = W[1] * ratio + W[0]
    hazard = (-phi[:, 1:] + (1 - q)[:, :, None] * phi[:, :-1]) / S[:, :-1, None]
    spread = psi - W[:, :, None]
    c = (q[1] - q[0] * ratio) / D**2
    total = (W[0] * W[1] / D) @ (hazard[1] - ratio * hazard[0])
    total += (c * W[0] ** 2) @ spread[1] + (c * ratio * W[1] ** 2) @ spread[0]
    H = np.sum(W[1] * W[0] * ratio / D**2 * (W[1] * q[1] + W[0] * q[0]))
    return theta, np.sqrt(total @ total) / arms[0].n / H


def linearized_terms(arms, theta):
    """B of eq:expand for each arm, and H."""
    W, q = np.array([a.W[1:] for a in arms]), np.array([a.q[1:] for a in arms])
    ratio = np.exp(theta)
    D = W[1] * ratio + W[0]
    c = (q[1] - q[0] * ratio) / D**2
    B = []
    for arm, factor, by_risk in zip(arms, (ratio, 1), (-c * W[1] ** 2, c * W[0] ** 2), strict=True):
        U = np.array([arm.imputed(k) for k in range(arm.last + 1)])
        hazard = ((1 - arm.q[1:, None]) * U[:-1] - U[1:]) / arm.km[:-1, None]
        B.append(factor * ((W[0] * W[1] / D) @ hazard + arm.at_risk[:, 1:] @ by_risk))
    return B, np.sum(W[1] * W[0] * ratio / D**2 * (W[1] * q[1] + W[0] * q[0]))
