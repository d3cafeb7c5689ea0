"""Measures of how well the weights work."""
