"""The simulation design of the paper, and a runner for Monte Carlo studies."""

from wsurv.simulation.design import simulate

__all__ = ["simulate"]
