"""Calibrated weighted survival analysis for causal inference."""
