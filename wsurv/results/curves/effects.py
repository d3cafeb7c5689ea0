"""Effects and bands that combine the arms' curves over several times."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.notes import warn
from wsurv.core.options import fraction
from wsurv.estimators.curves import bands
from wsurv.estimators.curves.base import ColumnCurves, paired
from wsurv.estimators.curves.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.risk import survival_before
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.estimators.small_samples.few_events import Proportion, effective_events
from wsurv.exceptions import DataError
from wsurv.results.curves.readings import Readings, by_arm, out_of_range
from wsurv.results.intervals import inference
from wsurv.results.intervals.contrasts import (
    Contrast,
    as_ratios,
    contrasts_of,
    tabulate,
    with_arm_limits,
)
from wsurv.results.intervals.inference import Columns
from wsurv.results.intervals.pairs import Pairs

# A ratio of risks is worth a warning if its log is this far from that of cumulative hazards,
# both outright and as a share of the latter.
_GAP, _RELATIVE_GAP = 0.05, 0.1
_ROUNDING_SE = 1e-7


def contrasts(readings: Readings, kind: str, pairs: Pairs, alpha: float) -> pd.DataFrame:
    """Compare the arms' survival or risk at each time."""
    found = readings.contrasts(pairs.codes, of_risk=kind != "survival_difference")
    if kind == "risk_ratio":
        found = as_ratios(found, "risk")
    parts = tabulate(found, readings.covariance, pairs, readings.references, alpha)
    return pairs.table(parts, time=readings.times)


def period_ratios(readings: Readings, kind: str, pairs: Pairs, alpha: float) -> pd.DataFrame:
    """Compare the arms' risk, or cumulative hazard, in each period, given survival to its start."""
    times, origin = readings.times, readings.sample.start or 0.0
    if (np.diff(times) <= 0).any():
        raise DataError(f'With kind="{kind}", times mark off periods and must increase.')
    # The origin only opens the first period, unless there are events at that very time.
    opens = len(times) > 1 and times[0] == origin and readings.steps[0] == 0
    kept = np.arange(len(times)) >= opens
    shares, covariance = _period_risks(readings)
    risks = [contrast.take(kept) for contrast in contrasts_of(shares, covariance, pairs.codes)]
    found = [_as_cumulative_hazards(contrast) for contrast in risks]
    if np.any((survival_before(readings.estimate) <= 0) & readings.followed):
        warn("A period that starts after an arm's curve has reached 0 has no ratio, and is NaN.")
    if kind == "hazard_ratio":
        _warn_of_long_periods(risks, found, times[kept])
        found = as_ratios(risks, "hazard")
    else:
        if any((x.arm.value >= 1).any() or (x.reference.value >= 1).any() for x in risks):
            warn("Where a curve reaches 0 its cumulative hazard is infinite, and the ratio is NaN.")
        found = as_ratios(found, "cumulative hazard")
    parts = tabulate(found, covariance[:, :, kept], pairs, readings.references, alpha)
    return pairs.table(parts, start=np.append(origin, times[:-1])[kept], time=times[kept])


def _as_cumulative_hazards(risks: Contrast) -> Contrast:
    finite = (risks.arm.value < 1) & (risks.reference.value < 1)
    return replace(
        risks.where(finite),
        measure=lambda risk: -np.log1p(-np.minimum(risk, 1 - 1e-16)),
        slope=lambda risk: 1 / (1 - risk),
    )


def _warn_of_long_periods(risks: list[Contrast], hazards: list[Contrast], times: Floats) -> None:
    of_risks, of_hazards = (
        np.concatenate([replace(one, log_ratio=True).wald()[0] for one in contrasts])
        for contrasts in (risks, hazards)
    )
    with np.errstate(invalid="ignore"):
        apart = np.abs(of_risks - of_hazards) > np.maximum(_GAP, _RELATIVE_GAP * np.abs(of_hazards))
    if apart.any():
        at = np.argmax(apart)
        warn(
            'kind="hazard_ratio" is a ratio of risks within a period, which is drawn toward 1 '
            f"where events are common. In the period to {times[at % len(times)]:g} it is "
            f"{np.exp(of_risks[at]):.3g}, and the ratio of cumulative hazards is "
            f'{np.exp(of_hazards[at]):.3g}. For the latter, use kind="cumulative_hazard_ratio".'
        )


def _period_risks(readings: Readings) -> tuple[list[Proportion], Floats]:
    survival = readings.estimate
    before = survival_before(survival)
    before = np.where(before > 0, before, np.nan)
    # Without events an arm has no variance. Rounding error would pass for one in its limits.
    moves = survival != before
    covariance = _period_covariance(readings, before) * moves * moves[:, None]
    risks = readings.risks(1 - survival / before, np.diagonal(covariance).T, _starts(readings))
    shares = [
        replace(risk, unit=np.minimum(risk.unit / alive, 1))
        for risk, alive in zip(risks, before, strict=True)
    ]
    return shares, covariance


def _period_covariance(readings: Readings, before: Floats) -> Floats:
    """Return the arms' covariance of the risk in each period, of shape (arm, arm, period)."""
    curves, survival = readings.curves, readings.estimate
    if isinstance(curves, KaplanMeierCurves):
        through = survival / before
        of_logs = curves.period_covariance(readings.steps)[:, :, readings.position]
        return of_logs * through * through[:, None]
    # The slopes of each period's risk in the survival at its end and at its start.
    by_end = np.nan_to_num(-1 / before)
    by_start = np.nan_to_num(survival * by_end**2)
    by_start[:, 0] = 0.0
    if isinstance(curves, ColumnCurves):
        return curves.successive(readings.steps, readings.position, by_end, by_start)
    covariance = np.empty((curves.n_arms, curves.n_arms, len(readings.times)))
    for block in row_blocks(len(readings.times), 1, cells=32):
        periods = np.arange(block.start, block.stop)
        steps, picks = readings.selector(np.append(periods, np.maximum(periods - 1, 0)))
        slopes = picks * np.hstack([by_end[:, periods], by_start[:, periods]])[:, None]
        combined = slopes[:, :, : len(periods)] + slopes[:, :, len(periods) :]
        covariance[:, :, block] = paired(curves.joint(steps, combined), curves.n_arms)
    return covariance


def _starts(readings: Readings) -> Ints:
    """Return the step after which each period starts."""
    return np.append(-1, readings.steps[readings.position][:-1])


def restricted_means(
    readings: Readings, pairs: Pairs, alpha: float, *, lost: bool = False
) -> pd.DataFrame:
    """Integrate the curves up to the one time of `readings`: each arm, differences, ratios.

    With `lost` it is the area above the curves.
    """
    origin = readings.sample.start or 0.0
    if readings.times[0] <= origin:
        raise DataError(f"horizon must be later than start={origin:g}.")
    curves, steps = readings.curves, np.arange(readings.steps[0] + 1)
    widths = np.diff(np.concatenate([[origin], curves.risk.times[: steps[-1]], readings.times]))
    followed = np.where(readings.followed, 1.0, np.nan)
    survival = curves.estimate(steps)
    if out_of_range(survival)[:, widths > 0].any():
        warn("A curve leaves [0, 1] before the horizon, and is integrated as it is.")
    above = (1 - survival) @ widths[:, None] * followed
    covariance = paired(
        curves.joint(steps, np.tile(widths[:, None], (curves.n_arms, 1, 1))), curves.n_arms
    )
    covariance *= followed * followed[:, None]
    # As a share of the horizon, the time lost is a proportion. An early event loses all of it.
    horizon, rows, shares = float(readings.times[0]) - origin, [], []
    above, covariance = above / horizon, covariance / horizon**2
    for arm, subjects in enumerate(curves.risk.arms):
        variance, weights = covariance[arm, arm], subjects.weights
        unit = np.array([weights @ weights / weights.sum() ** 2])
        unit = np.minimum(unit / subjects.observed_share(readings.steps), 1)
        events = effective_events(subjects, readings.steps)
        share = Proportion.of_risk(above[arm], variance, events, unit)
        share = share if lost else share.complement()
        critical = inference.critical_value(alpha, readings.references.of(arm))
        row = inference.wald_limits(share.value, inference.standard_error(variance), critical)
        row = with_arm_limits(row, share, critical, share.small_sample_weight)
        rows.append(row | {"pvalue": np.array([np.nan])})
        shares.append(share)
    found = contrasts_of(shares, covariance, pairs.codes)
    rows += tabulate(found, covariance, pairs, readings.references, alpha)
    rows = [{name: x if name == "pvalue" else x * horizon for name, x in r.items()} for r in rows]
    rows += tabulate(
        as_ratios(found, "time lost" if lost else "restricted mean"),
        covariance,
        pairs,
        readings.references,
        alpha,
    )
    levels, size = readings.sample.levels, len(pairs.codes)
    own = {"arm": levels, "reference": [None] * len(levels)}
    table = inference.stacked(rows, {x: [*own[x], *key, *key] for x, key in pairs.keys.items()}, {})
    table.index = pd.Index([*levels, *["difference"] * size, *["ratio"] * size], dtype=object)
    return table


def quantiles(
    readings: Readings, arm: int, shares: Floats, critical: float, transform: str
) -> Columns:
    """Invert one arm's curve and its pointwise limits, by the conventions of R survival."""
    curve = readings.arm_table(arm, critical, transform)
    return crossings(readings.times, curve, readings.curves.risk.arms[arm].end, shares, critical)


def crossings(
    times: Floats, curve: Columns, end: float, shares: Floats, critical: float
) -> Columns:
    estimate, lower, upper = (
        np.array([_crossing(times, curve[name], 1 - share, end) for share in shares])
        for name in ("estimate", "lower", "upper")
    )
    se = (upper - lower) / (2 * critical)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def _crossing(times: Floats, values: Floats, level: float, end: float) -> float:
    """Return when `values` first reach `level`: the middle of a stretch that lies right on it."""
    reached, passed = times[values <= level + 1e-9], times[values < level - 1e-9]
    if not reached.size:
        return np.nan
    return float(reached[0] + (passed[0] if passed.size else end)) / 2


def confidence_bands(
    readings: Readings, transform: str, alpha: float, reps: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Widen the pointwise intervals of each arm, and of their differences, to hold at once."""
    pairs = Pairs.of(readings.sample)
    found = readings.contrasts(pairs.codes)
    se = np.vstack([readings.se, *(contrast.wald()[1] for contrast in found)])
    se_by_step = np.zeros((len(se), len(readings.steps)))
    np.fmax.at(se_by_step.T, readings.position, se.T)
    # An incidence of 1 has a standard error of mere rounding, which must not scale the draws.
    se_by_step[se_by_step < _ROUNDING_SE] = 0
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
    for pair, contrast, name in zip(pairs.codes, found, pairs.names("difference"), strict=True):
        wald, few = critical(len(tables), readings.references.of(*pair))
        tables[name] = contrast.with_limits(inference.wald_limits(*contrast.wald(), wald), few)
    return by_arm(tables, time=readings.times)
