"""The simulation design of the paper, and a runner for Monte Carlo studies."""

from wsurv.simulation.design import simulate, true_values
from wsurv.simulation.performance import summarize
from wsurv.simulation.runner import run

__all__ = ["run", "simulate", "summarize", "true_values"]


def __dir__() -> list[str]:
    """Offer only the public names to tab completion."""
    return __all__
