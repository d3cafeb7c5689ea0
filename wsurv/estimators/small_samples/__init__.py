"""Limits that hold with few events or few clusters."""
