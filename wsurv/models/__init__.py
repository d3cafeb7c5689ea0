"""The public classes, which choose an estimator and run it."""
