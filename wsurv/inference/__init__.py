"""From the record of a fit to estimates, limits, tests and checks."""
