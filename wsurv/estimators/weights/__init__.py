"""Propensity scores, the weights that follow, and their influence."""
