"""The curves at chosen times, and the measures, bands and tests that follow from them."""
