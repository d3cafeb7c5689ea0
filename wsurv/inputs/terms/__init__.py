"""Stage 4: build the terms of a model on the chosen rows."""
