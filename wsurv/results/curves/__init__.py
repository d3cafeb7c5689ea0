"""The results of curves: their tables and plots."""
