"""Stage 1: parse the formula into pieces of Python code, without looking at the data."""
