"""What can be estimated: a measure of each arm, or its difference or ratio between arms."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.inference.curves import measures
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.inference.intervals.pairs import Pairs


@dataclass(frozen=True)
class Measure:
    """Something that each arm has. Only the hazard of the Cox model is no function `of_curves`."""

    name: str
    of_curves: Callable[[CurvesAtTimes], measures.ArmValues] | None
    # Whether it is an amount of time, and not a probability or a rate.
    is_time: bool = False
    # Whether it is of those who have the event, and so can be of one cause.
    of_events: bool = True
    # Whether each time ends a period that starts at the time before.
    by_period: bool = False


HAZARD = Measure("hazard", None)
SURVIVAL = Measure("survival", measures.survival, of_events=False)
RISK = Measure("risk", measures.risk)
RESTRICTED_MEAN = Measure("restricted mean", measures.restricted_mean, True, of_events=False)
TIME_LOST = Measure("time lost", measures.time_lost, is_time=True)

# The values of ``kind=``.
KINDS = {
    "survival_difference": (SURVIVAL, "difference"),
    "risk_difference": (RISK, "difference"),
    "risk_ratio": (RISK, "ratio"),
    "hazard_ratio": (Measure("hazard", measures.PeriodRisk, by_period=True), "ratio"),
    "cumulative_hazard_ratio": (
        Measure("cumulative hazard", measures.PeriodHazard, by_period=True),
        "ratio",
    ),
}


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `measure` at `times` in each arm, or its "difference" or "ratio" within `pairs` of arms.

    It holds codes and no labels. `cause` is None for any event, and `transform` is the scale of
    an arm's limits for survival or risk.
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
        """Read ``kind=``. Without `periods`, only a contrast at one time will do."""
        valid = [
            name
            for name, (measure, _) in KINDS.items()
            if (cause is None or measure.of_events)
            and ((periods and cause is None) or not measure.by_period)
        ]
        measure, contrast = KINDS[choose("kind", kind, valid)]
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
        return not (self.is_ratio or self.measure.is_time)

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
