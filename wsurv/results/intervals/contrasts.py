"""Tables of one arm, or of one arm against another, that hold with few events or clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wsurv._typing import Bools, Floats
from wsurv.core.notes import warn
from wsurv.estimators.risk import ratio
from wsurv.estimators.small_samples import few_events
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.estimators.small_samples.few_events import Proportion
from wsurv.estimators.weights.weighting import Pair
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import Columns
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.intervals.references import References


def with_arm_limits(table: Columns, share: Proportion, critical: float, weight: Floats) -> Columns:
    """Move the limits of a proportion, by `weight`, to those for few events."""
    few = weight > 0
    if not few.any():
        return table
    part = share.take(few)
    lower, upper = (table[name].copy() for name in ("lower", "upper"))
    lower[few] = few_events.blend(weight[few], part.lower(critical), lower[few])
    upper[few] = few_events.blend(weight[few], part.upper(critical), upper[few])
    return table | {"lower": lower, "upper": upper}


@dataclass(frozen=True, eq=False)
class Contrast:
    """An arm's proportion against another's: their difference, or their log ratio.

    `measure` is an increasing function that is applied to both first, and `slope` its derivative.
    """

    arm: Proportion
    reference: Proportion
    covariance: Floats
    log_ratio: bool = False
    measure: Callable[[Floats], Floats] = np.asarray
    slope: Callable[[Floats], Floats] = np.ones_like

    @property
    def small_sample_weight(self) -> Floats:
        return np.maximum(self.arm.small_sample_weight, self.reference.small_sample_weight)

    def linearized(self) -> tuple[Floats, Floats]:
        """Return the estimate, and the slope of each arm's part of it."""
        shares = np.stack([self.arm.value, self.reference.value])
        values, slopes = self.measure(shares), self.slope(shares)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.log_ratio:
                values, slopes = np.log(values), slopes / np.where(values > 0, values, np.nan)
            return values[0] - values[1], slopes

    def wald(self) -> tuple[Floats, Floats]:
        """Return the estimate and its standard error by the delta method."""
        estimate, slopes = self.linearized()
        variance = slopes[0] ** 2 * self.arm.variance + slopes[1] ** 2 * self.reference.variance
        variance -= 2 * slopes[0] * slopes[1] * self.covariance
        return estimate, inference.standard_error(variance)

    def with_limits(self, table: Columns, critical: Floats | float) -> Columns:
        """Replace the Wald limits of `table` in the rows that rest on few events."""
        few = self.small_sample_weight > 0
        if not few.any():
            return table
        part, critical = self.take(few), np.broadcast_to(critical, few.shape)[few]
        lower, upper = (table[name].copy() for name in ("lower", "upper"))
        lower[few] = part._lower(critical, lower[few])
        upper[few] = -part._reversed()._lower(critical, -upper[few])
        return table | {"lower": lower, "upper": upper}

    def z(self) -> Floats:
        """Return the critical value at which each interval just reaches 0."""
        estimate, se = self.wald()
        few = self.small_sample_weight > 0
        z = np.where(few, 0.0, np.abs(estimate) / np.where(se > 0, se, np.nan))
        for rows, side in ((few & (estimate > 0), self), (few & (estimate < 0), self._reversed())):
            if rows.any():
                z[rows] = side.take(rows)._critical_at_zero()
        return z

    def table(self, reference: Reference, alpha: float, *, pvalues: bool = True) -> Columns:
        """Tabulate it, with p-values that agree with the limits. A ratio is left as its log."""
        critical = inference.critical_value(alpha, reference)
        table = self.with_limits(inference.wald_limits(*self.wald(), critical), critical)
        return table | {"pvalue": reference.pvalue(self.z())} if pvalues else table

    def where(self, rows: Bools) -> "Contrast":
        """Keep these rows, and make the others NaN."""
        arm, reference = self.arm.where(rows), self.reference.where(rows)
        return replace(self, arm=arm, reference=reference)

    def take(self, rows: Bools) -> "Contrast":
        arm, reference = self.arm.take(rows), self.reference.take(rows)
        return replace(self, arm=arm, reference=reference, covariance=self.covariance[rows])

    def _reversed(self) -> "Contrast":
        return replace(self, arm=self.reference, reference=self.arm)

    def _lower(self, critical: Floats | float, wald: Floats) -> Floats:
        arm, other = self.arm, self.reference
        spread = inference.standard_error(arm.variance * other.variance)
        correlation = np.clip(ratio(self.covariance, spread), -1, 1)
        combine = few_events.log_ratio_lower if self.log_ratio else few_events.difference_lower
        shares = arm.value, arm.lower(critical), other.value, other.upper(critical)
        value, lower, other_value, other_upper = (self.measure(share) for share in shares)
        few = combine(value, lower, other_value, other_upper, correlation)
        return few_events.blend(self.small_sample_weight, few, wald)

    def _critical_at_zero(self) -> Floats:
        estimate, se = self.wald()
        return few_events.critical_at_zero(lambda z: self._lower(z, estimate - z * se), len(se))


def contrasts_of(shares: list[Proportion], covariance: Floats, pairs: list[Pair]) -> list[Contrast]:
    """Compare pairs of the arms' `shares`, whose `covariance` has shape (arm, arm, row)."""
    return [Contrast(shares[arm], shares[other], covariance[arm, other]) for arm, other in pairs]


def tabulate(
    contrasts: list[Contrast],
    covariance: Floats,
    pairs: Pairs,
    references: References,
    alpha: float,
) -> list[Columns]:
    """Return the columns of each of `pairs`; `covariance` is that of the arms' shares."""
    among_pairs = None
    if pairs.simultaneous:
        slopes = np.zeros((len(contrasts), *covariance.shape[1:]))
        for own, contrast, pair in zip(slopes, contrasts, pairs.codes, strict=True):
            own[list(pair)] = contrast.linearized()[1] * [[1], [-1]]
        slopes, covariance = np.nan_to_num(slopes), np.nan_to_num(covariance)
        among_pairs = np.einsum("pam,abm,qbm->mpq", slopes, covariance, slopes)
    each = zip(contrasts, pairs.references(references, among_pairs), strict=True)
    tables = [contrast.table(reference, alpha) for contrast, reference in each]
    return [inference.exponentiated(x) for x in tables] if contrasts[0].log_ratio else tables


def as_ratios(
    contrasts: list[Contrast], name: str, caution: Callable[[str], None] = warn
) -> list[Contrast]:
    """Compare the arms' `name` by its log ratio instead. Warnings go to `caution`."""
    ratios, negatives, zeros = [], False, False
    for contrast in contrasts:
        arms = contrast.arm, contrast.reference
        # Augmented estimates can miss 0 by a rounding error.
        values = np.stack([np.where(np.abs(arm.value) < 1e-12, 0.0, arm.value) for arm in arms])
        negative = values.min(axis=0) < 0
        negatives, zeros = negatives or negative.any(), zeros or (values == 0).any()
        arm, other = (replace(one, value=value) for one, value in zip(arms, values, strict=True))
        ratios.append(replace(contrast, arm=arm, reference=other, log_ratio=True).where(~negative))
    if negatives:
        caution(f"Where the {name} of an arm is negative, the ratio has no interval and is NaN.")
    if zeros:
        caution(
            f"Where the {name} of an arm is 0, the ratio is 0 or infinite, or NaN if both are. "
            "It has no standard error there, but its limits and p-value hold."
        )
    return ratios
