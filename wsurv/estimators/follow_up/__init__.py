"""Weights that change over follow-up: for adherence, and for censoring."""
