"""Rubin's rules for the estimates, tests and descriptions of several imputations."""
