"""Stage 2: find and read the columns that the call names, on all rows of the data."""
