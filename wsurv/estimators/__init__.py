"""Risk tables, curves, the hazard ratio and their influence, on plain arrays."""
