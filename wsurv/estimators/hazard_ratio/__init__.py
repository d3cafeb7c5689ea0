"""The log hazard ratio theta, and the log-rank test."""
