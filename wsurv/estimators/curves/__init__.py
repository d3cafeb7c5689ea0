"""Survival curves and their sampling error."""
