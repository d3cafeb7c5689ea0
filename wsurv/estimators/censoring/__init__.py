"""Censoring that depends on covariates: its test, and curves that allow for it."""
