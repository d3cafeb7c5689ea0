"""What can be estimated: a measure of each arm, or its difference or ratio between arms."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inference.curves import measures
from wsurv.inference.curves.measures import Measure, Reported, Unit
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.wording import when

HAZARD = Measure("hazard", None, unit=Unit.PER_TIME, is_bounded=False)
_PROBABILITY: dict[str, Any] = {"unit": Unit.NONE, "is_bounded": True}
_BY_PERIOD: dict[str, Any] = {
    "by_period": True,
    "contrasts": ("ratio",),
    "reported": Reported.NEVER,
}

# Every measure of the curves. Contrasts, subgroups, comparisons, the bootstrap and the report all
# take theirs from this list.
MEASURES = (
    SURVIVAL := Measure(
        "survival",
        measures.AtTimes,
        **_PROBABILITY,
        is_risk=False,
        contrasts=("difference",),
        reported=Reported.NEVER,
    ),
    RISK := Measure("risk", measures.AtTimes, **_PROBABILITY, of_a_cause=True),
    Measure("hazard", measures.PeriodRisk, **_PROBABILITY, **_BY_PERIOD),
    Measure(
        "cumulative hazard", measures.PeriodHazard, unit=Unit.NONE, is_bounded=False, **_BY_PERIOD
    ),
    RESTRICTED_MEAN := Measure(
        "restricted mean",
        measures.of_whole_curve(measures.restricted_mean),
        unit=Unit.TIME,
        is_bounded=True,
        is_risk=False,
        key="rmst",
        full_name="restricted mean survival time",
        definition="the area under the survival curve",
    ),
    TIME_LOST := Measure(
        "time lost",
        measures.of_whole_curve(measures.time_lost),
        unit=Unit.TIME,
        is_bounded=True,
        of_a_cause=True,
        reported=Reported.FOR_A_CAUSE,
        full_name="mean time lost",
        definition="the area under the cumulative incidence curve",
    ),
)


def measures_of(cause: int | None) -> list[Measure]:
    """Return the measures that are defined for one `cause`, or all of them if that is None."""
    return [measure for measure in MEASURES if cause is None or measure.of_a_cause]


def reported_measures(cause: int | None) -> list[Measure]:
    """Return the measures in a report's table of the effects on one cause, or on any event."""
    wanted = Reported.ALWAYS if cause is None else Reported.FOR_A_CAUSE
    return [x for x in measures_of(cause) if x.reported in (Reported.ALWAYS, wanted)]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `measure` at `times` in each arm, or its "difference" or "ratio" within `pairs` of arms.

    Arms and causes are given by number, never by label. `cause` is None for an event of any cause.
    `transform` is the scale on which the limits of one arm's survival or risk are computed.
    """

    measure: Measure
    times: Floats | None = None
    cause: int | None = None
    contrast: str | None = None
    pairs: Pairs | None = None
    transform: str = "loglog"

    @classmethod
    def hazard_ratio(cls, sample: Sample, pairs: Pairs | None = None) -> "Quantity":
        return cls(HAZARD, None, sample.of_cause, "ratio", pairs or Pairs.of(sample))

    @classmethod
    def of_kind(
        cls, kind: Any, times: Floats, cause: int | None, pairs: Pairs, *, periods: bool = True
    ) -> "Quantity":
        """Read ``kind=``. Unless `periods` is true, the kinds that go by period are refused."""
        kinds = {
            f"{measure.key or measure.name} {contrast}".replace(" ", "_"): (measure, contrast)
            for measure in MEASURES
            for contrast in measure.contrasts
        }
        usable = [x for x in measures_of(cause) if periods or not x.by_period]
        valid = [name for name, (measure, _) in kinds.items() if measure in usable]
        if kind in list(kinds) and kind not in valid:
            why = "is of any event, and not of one cause" if cause else "is only in contrast()"
            message = f"kind={kind!r} {why}. Valid choices: {', '.join(map(repr, valid))}."
            raise DataError(message).coded("kind_not_offered", kind=kind)
        measure, contrast = kinds[choose("kind", kind, valid)]
        return cls(measure, times, cause, contrast, pairs)

    def compared(self, contrast: str, pairs: Pairs) -> "Quantity":
        return replace(self, contrast=contrast, pairs=pairs)

    @property
    def is_ratio(self) -> bool:
        """Whether it is estimated, and pooled, as a log. Its null value is then 1, and else 0."""
        return self.contrast == "ratio"

    @property
    def is_probability(self) -> bool:
        """Whether it is a probability or a difference of two, which a report gives times 100."""
        return not self.is_ratio and self.measure.is_bounded and self.measure.unit is Unit.NONE

    def unit(self, time_unit: str | None) -> str:
        """Return words such as "in days" or "per day", or "" if there is no known unit."""
        if self.is_ratio or not time_unit:
            return ""
        words = {Unit.TIME: f"in {time_unit}", Unit.PER_TIME: f"per {time_unit.removesuffix('s')}"}
        return words.get(self.measure.unit, "")

    def axis_label(self, name: str, time: float | None, time_unit: str | None) -> str:
        """Add any time to its `name`, and its unit unless that time already shows it."""
        unit = self.unit(time_unit)
        if time is not None:
            unit = "" if self.measure.unit is Unit.TIME else unit
            name += f" {'up to' if self.measure.has_horizon else 'at'} {when(time, time_unit)}"
        return f"{name}, {unit}" if unit else name

    @property
    def n_times(self) -> int:
        return 1 if self.times is None else len(self.times)

    def keys(self, sample: Sample) -> dict[str, list[Hashable]]:
        """Return the columns that tell its arms or pairs apart in a table."""
        return self.pairs.keys(sample) if self.pairs else {"arm": list(sample.levels)}

    def row_names(self, sample: Sample) -> list[Hashable]:
        """Name its arms or pairs, for a table that has both."""
        if self.pairs is None or self.contrast is None:
            return list(sample.levels)
        return list(self.pairs.names(sample, self.contrast))

    def name(self, sample: Sample) -> str:
        """Name it without its cause and times, as in "subdistribution hazard ratio"."""
        kind = sample.hazard if self.measure == HAZARD else None
        words = [kind and kind.replace("_", "-"), self.measure.name, self.contrast]
        return " ".join(filter(None, words))

    def periods(self, sample: Sample) -> dict[str, Floats]:
        """Return the column ``time`` of a table, after the ``start`` of any periods."""
        if self.times is None:
            return {}
        starts = {"start": np.append(sample.start or 0.0, self.times[:-1])}
        return (starts if self.measure.by_period else {}) | {"time": self.times}
