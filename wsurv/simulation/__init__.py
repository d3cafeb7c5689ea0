"""The simulation design of the paper, and a runner for Monte Carlo studies."""

from wsurv.simulation.design import simulate
from wsurv.simulation.performance import summarize
from wsurv.simulation.runner import run
from wsurv.simulation.truth import true_values

__all__ = ["run", "simulate", "summarize", "true_values"]
