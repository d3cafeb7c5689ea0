"""Regression: families, the statsmodels fit, the lasso. Knows nothing of survival."""
