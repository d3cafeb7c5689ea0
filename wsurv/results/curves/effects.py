"""Effects, tests and bands that combine a pair of curves over several times."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from wsurv._typing import Floats, Ints
from wsurv.core.design import row_blocks
from wsurv.core.options import fraction
from wsurv.estimators.curves import bands
from wsurv.estimators.curves.base import paired
from wsurv.estimators.curves.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.risk import survival_before
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.estimators.small_samples.few_events import Proportion, effective_events
from wsurv.exceptions import DataError, listing, warn
from wsurv.results.curves.readings import Readings, by_arm, out_of_range
from wsurv.results.intervals import inference
from wsurv.results.intervals.contrasts import Contrast, ratio_table, with_arm_limits

# A ratio of risks is worth a warning if its log is this far from that of cumulative hazards,
# both outright and as a share of the latter.
_GAP, _RELATIVE_GAP = 0.05, 0.1
# A joint Wald test needs this many effective events in each arm between successive times.
_FEWEST_IN_PERIOD = 5


def period_ratios(
    readings: Readings, kind: str, reference: Reference, alpha: float
) -> pd.DataFrame:
    """Compare the arms' risk, or cumulative hazard, in each period, given survival to its start."""
    times = readings.times
    if (np.diff(times) <= 0).any():
        raise DataError(f'With kind="{kind}", times mark off periods and must increase.')
    # Time 0 only opens the first period, unless there are events at that very time.
    kept = np.arange(len(times)) >= (len(times) > 1 and times[0] == 0 and readings.steps[0] == 0)
    risks = _period_risks(readings).take(kept)
    hazards = _as_cumulative_hazards(risks)
    if np.any((survival_before(readings.estimate) <= 0) & readings.followed):
        warn("A period that starts after an arm's curve has reached 0 has no ratio, and is NaN.")
    if kind == "hazard_ratio":
        table = ratio_table(risks, reference, alpha, "hazard")
        _warn_of_long_periods(risks, hazards, times[kept])
    else:
        if np.any((risks.arm.value >= 1) | (risks.reference.value >= 1)):
            warn("Where a curve reaches 0 its cumulative hazard is infinite, and the ratio is NaN.")
        table = ratio_table(hazards, reference, alpha, "cumulative hazard")
    table.insert(0, "start", np.append(0.0, times[:-1])[kept])
    table.insert(1, "time", times[kept])
    return table


def _as_cumulative_hazards(risks: Contrast) -> Contrast:
    finite = (risks.arm.value < 1) & (risks.reference.value < 1)
    return replace(
        risks.where(finite),
        measure=lambda risk: -np.log1p(-np.minimum(risk, 1 - 1e-16)),
        slope=lambda risk: 1 / (1 - risk),
    )


def _warn_of_long_periods(risks: Contrast, hazards: Contrast, times: Floats) -> None:
    of_risks, of_hazards = (replace(one, log_ratio=True).wald()[0] for one in (risks, hazards))
    with np.errstate(invalid="ignore"):
        apart = np.abs(of_risks - of_hazards) > np.maximum(_GAP, _RELATIVE_GAP * np.abs(of_hazards))
    if apart.any():
        at = np.argmax(apart)
        warn(
            'kind="hazard_ratio" is a ratio of risks within a period, which is drawn toward 1 '
            f"where events are common. In the period to {times[at]:g} it is "
            f"{np.exp(of_risks[at]):.3g}, and the ratio of cumulative hazards is "
            f'{np.exp(of_hazards[at]):.3g}. For the latter, use kind="cumulative_hazard_ratio".'
        )


def _period_risks(readings: Readings) -> Contrast:
    survival = readings.estimate
    before = survival_before(survival)
    before = np.where(before > 0, before, np.nan)
    covariance = _period_covariance(readings, before)
    risks = readings.risks(1 - survival / before, np.diagonal(covariance).T, _starts(readings))
    control, treated = (
        replace(risk, unit=np.minimum(risk.unit / alive, 1))
        for risk, alive in zip(risks, before, strict=True)
    )
    return Contrast(treated, control, covariance[1, 0])


def _period_covariance(readings: Readings, before: Floats) -> Floats:
    """Return the arms' covariance of the risk in each period, of shape (arm, arm, period)."""
    curves, survival = readings.curves, readings.estimate
    if isinstance(curves, KaplanMeierCurves):
        # A period that ends at the step of the one before it holds no event.
        moves = np.diff(readings.position, prepend=-1) > 0
        through = survival / before * moves
        of_logs = curves.period_covariance(readings.steps)[:, :, readings.position]
        return of_logs * through * through[:, None]
    covariance = np.empty((2, 2, len(readings.times)))
    for block in row_blocks(len(readings.times), 1, cells=32):
        periods = np.arange(block.start, block.stop)
        steps, picks = readings.selector(np.append(periods, np.maximum(periods - 1, 0)))
        by_end = -1 / before[:, periods]
        by_start = survival[:, periods] * by_end**2 * (periods > 0)
        slopes = picks * np.nan_to_num(np.hstack([by_end, by_start]))[:, None]
        combined = slopes[:, :, : len(periods)] + slopes[:, :, len(periods) :]
        covariance[:, :, block] = paired(curves.joint(steps, combined))
    return covariance


def _starts(readings: Readings) -> Ints:
    """Return the step after which each period starts."""
    return np.append(-1, readings.steps[readings.position][:-1])


def restricted_means(readings: Readings, alpha: float) -> pd.DataFrame:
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
    # As a share of the horizon, the time lost is a proportion. An early event loses all of it.
    horizon, rows, shares = float(readings.times[0]), [], []
    means, covariance = means / horizon, covariance / horizon**2
    for arm, subjects in enumerate(curves.risk.arms):
        variance, weights = covariance[arm, arm], subjects.weights
        unit = np.array([weights @ weights / weights.sum() ** 2])
        events = effective_events(subjects, readings.steps)
        share = Proportion.of_risk(1 - means[arm], variance, events, unit).complement()
        critical = inference.critical_value(alpha, readings.references.of(arm))
        row = inference.wald_table(means[arm], inference.standard_error(variance), critical)
        rows.append(with_arm_limits(row, share, critical, share.scarcity).assign(pvalue=np.nan))
        shares.append(share)
    contrast, reference = (
        Contrast(shares[1], shares[0], covariance[1, 0]),
        readings.references.of(1, 0),
    )
    table = pd.concat([*rows, contrast.table(reference, alpha)])
    table[["estimate", "se", "lower", "upper"]] *= horizon
    return pd.concat([table, ratio_table(contrast, reference, alpha, "restricted mean")])


def quantiles(
    readings: Readings, arm: int, shares: Floats, critical: float, transform: str
) -> pd.DataFrame:
    """Invert one arm's curve and its pointwise limits, by the conventions of R survival."""
    curve = readings.arm_table(arm, critical, transform)
    times, end = readings.times, readings.curves.risk.arms[arm].end
    table = pd.DataFrame(
        {
            name: [_crossing(times, values.to_numpy(), 1 - share, end) for share in shares]
            for name, values in curve[["estimate", "lower", "upper"]].items()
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


def equal_survival(readings: Readings, reference: Reference) -> inference.ChiSquaredTest:
    """Test that the arms agree at all the times of `readings`."""
    if not readings.followed.all():
        arms = zip(readings.curves.risk.arms, readings.followed, strict=True)
        end = min(arm.end for arm, followed in arms if not followed.all())
        raise DataError(f"Both arms are followed only up to {end:g}: test no later times.")
    times = listing(tuple(f"{t:g}" for t in readings.times))
    contrast = readings.contrast(1)
    # Times before any event, and times that repeat a step, add nothing to test.
    distinct = np.unique(readings.position, return_index=True)[1][readings.steps > 0]
    if not distinct.size or contrast.scarcity[distinct].any() or _has_sparse_period(readings):
        name = f"Test of equal survival at {times}, for few events"
        z = contrast.z()[distinct if distinct.size else [0]]
        if len(z) == 1:
            return inference.referred(name, float(z[0] ** 2), 1, reference)
        return inference.simes(f"{name} (Simes)", reference.pvalue(z))
    steps, picks = readings.selector()
    size = len(readings.times)
    joint = readings.curves.joint(steps, np.stack([-picks, picks]))
    covariance = joint.reshape(2, size, 2, size).sum(axis=(0, 2))
    difference = np.diff(readings.estimate, axis=0)[0]
    return inference.chi_squared(
        f"Wald test of equal survival at {times}", difference, covariance, reference
    )


def _has_sparse_period(readings: Readings) -> bool:
    """Tell whether an arm has too few events between two times for their joint covariance."""
    steps = readings.steps[readings.steps > 0]
    arms, after = readings.curves.risk.arms, np.append(-1, steps[:-1])
    return any((effective_events(arm, steps, after) < _FEWEST_IN_PERIOD).any() for arm in arms)


def confidence_bands(
    readings: Readings, transform: str, alpha: float, reps: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Widen the pointwise intervals of each arm, and of their difference, to hold at once."""
    contrast = readings.contrast(1)
    difference, difference_se = contrast.wald()
    se_by_step = np.zeros((3, len(readings.steps)))
    np.fmax.at(se_by_step.T, readings.position, np.vstack([readings.se, difference_se]).T)
    tails = bands.tails(
        readings.curves, readings.steps, se_by_step, fraction("alpha", alpha), reps, rng
    )
    df = bands.degrees_of_freedom(readings.curves.risk, readings.steps, se_by_step)

    def critical(row: int, reference: Reference) -> tuple[Floats, float]:
        """Return the multiples for Wald limits, and for few events, whose limits need no t."""
        student = -stdtrit(np.minimum(df[row, readings.position], reference.df), tails[row])
        return reference.scale * student, reference.critical(2 * tails[row])

    tables = {}
    for arm, level in enumerate(readings.sample.levels):
        wald, few = critical(arm, readings.references.of(arm))
        tables[level] = readings.arm_table(arm, few, transform, wald)
    wald, few = critical(2, readings.references.of(1, 0))
    table = inference.wald_table(difference, difference_se, wald).drop(columns="pvalue")
    tables["difference"] = contrast.with_limits(table, few)
    return by_arm(tables, time=readings.times)
