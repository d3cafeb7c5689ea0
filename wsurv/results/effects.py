"""Effects, tests and bands that combine a pair of curves over several times."""

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.estimators.bands import critical_values
from wsurv.estimators.curves import paired
from wsurv.estimators.risk import survival_before
from wsurv.exceptions import DataError, listing, warn
from wsurv.inputs.design import row_blocks
from wsurv.results import inference
from wsurv.results.readings import Readings, by_arm, out_of_range


def period_hazard_ratios(readings: Readings, critical: float) -> pd.DataFrame:
    """Compare the arms' probability of the event in each period, given survival to its start."""
    times, survival = readings.times, readings.estimate
    if (np.diff(times) <= 0).any():
        raise DataError('With kind="hazard_ratio", times mark off periods and must increase.')
    before = survival_before(survival)
    before = np.where(before > 0, before, np.nan)
    hazard = 1 - survival / before
    covariance = np.empty((2, 2, len(times)))
    for block in row_blocks(len(times), 1, cells=32):
        periods = np.arange(block.start, block.stop)
        steps, picks = readings.selector(np.append(periods, np.maximum(periods - 1, 0)))
        by_end = -1 / before[:, periods]
        by_start = survival[:, periods] * by_end**2 * (periods > 0)
        slopes = picks * np.nan_to_num(np.hstack([by_end, by_start]))[:, None]
        combined = slopes[:, :, : len(periods)] + slopes[:, :, len(periods) :]
        covariance[:, :, block] = paired(readings.curves.joint(steps, combined))
    # Time 0 only opens the first period, unless there are events at that very time.
    kept = slice(int(len(times) > 1 and times[0] == 0 and readings.steps[0] == 0), None)
    table = inference.ratio_table(hazard[:, kept], covariance[:, :, kept], critical, "hazard")
    table.insert(0, "start", np.append(0.0, times[:-1])[kept])
    table.insert(1, "time", times[kept])
    return table


def restricted_means(readings: Readings, critical: float) -> pd.DataFrame:
    """Integrate the curves up to the one time of `readings`: both arms, difference, ratio."""
    curves, steps = readings.curves, np.arange(readings.steps[0] + 1)
    widths = np.diff(np.concatenate([[0.0], curves.risk.times[: steps[-1]], readings.times]))
    followed = np.where(readings.followed, 1.0, np.nan)
    survival = curves.estimate(steps)
    if out_of_range(survival)[:, widths > 0].any():
        warn("A curve leaves [0, 1] before the horizon, and is integrated as it is.")
    means = survival @ widths[:, None] * followed
    covariance = paired(curves.joint(steps, np.tile(widths[:, None], (2, 1, 1))))
    covariance *= followed * followed[:, None]
    se = inference.standard_error(np.diagonal(covariance[:, :, 0]))
    rows = [
        inference.wald_table(means[:, 0], se, critical).assign(pvalue=np.nan),
        inference.difference_table(means, covariance, critical),
        inference.ratio_table(means, covariance, critical, "restricted mean"),
    ]
    return pd.concat(rows)


def quantiles(
    readings: Readings, arm: int, shares: Floats, critical: float, transform: str
) -> pd.DataFrame:
    """Invert one arm's curve and its pointwise limits, by the conventions of R survival."""
    curve = readings.arm_table(arm, critical, transform)
    # Where the curve is 0 its limits say nothing.
    limits = curve[["lower", "upper"]].where(curve["estimate"] > 0)
    times, end = readings.times, readings.curves.risk.arms[arm].end
    table = pd.DataFrame(
        {
            name: [_crossing(times, values.to_numpy(), 1 - share, end) for share in shares]
            for name, values in {"estimate": curve["estimate"], **limits}.items()
        }
    )
    table.insert(1, "se", (table["upper"] - table["lower"]) / (2 * critical))
    return table


def _crossing(times: Floats, values: Floats, level: float, end: float) -> float:
    """Return when `values` first reach `level`: the middle of a stretch that lies right on it."""
    reached, passed = times[values <= level + 1e-9], times[values < level - 1e-9]
    if not reached.size:
        return np.nan
    return float(reached[0] + (passed[0] if passed.size else end)) / 2


def equal_survival(readings: Readings) -> inference.ChiSquaredTest:
    """Test that the arms agree at all the times of `readings`."""
    if not readings.followed.all():
        end = readings.curves.risk.shared_end
        raise DataError(f"Both arms are followed only up to {end:g}: test no later times.")
    steps, picks = readings.selector()
    size = len(readings.times)
    joint = readings.curves.joint(steps, np.stack([-picks, picks]))
    covariance = joint.reshape(2, size, 2, size).sum(axis=(0, 2))
    name = f"Wald test of equal survival at {listing(tuple(f'{t:g}' for t in readings.times))}"
    return inference.chi_squared(name, np.diff(readings.estimate, axis=0)[0], covariance)


def confidence_bands(
    readings: Readings, transform: str, alpha: float, reps: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Widen the pointwise intervals of each arm, and of their difference, to hold at once."""
    normal = inference.normal_quantile(alpha)
    estimate, covariance = readings.estimate, readings.covariance
    difference_se = inference.difference_table(estimate, covariance, normal)["se"]
    se = np.vstack([readings.se, difference_se])
    se_by_step = np.zeros((3, len(readings.steps)))
    np.fmax.at(se_by_step.T, readings.position, se.T)
    drawn = critical_values(readings.curves, readings.steps, se_by_step, alpha, reps, rng)
    critical = drawn[:, readings.position]
    tables = {
        level: readings.arm_table(arm, critical[arm], transform)
        for arm, level in enumerate(readings.sample.levels)
    }
    difference = inference.difference_table(estimate, covariance, critical[2])
    tables["difference"] = difference.drop(columns="pvalue")
    return by_arm(tables, time=readings.times)
