"""From what a fit stores, which is called its record, to estimates, limits, tests and checks."""
