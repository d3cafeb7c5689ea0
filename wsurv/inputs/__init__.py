"""Formulas, frames and arrays to one validated, frozen sample."""
