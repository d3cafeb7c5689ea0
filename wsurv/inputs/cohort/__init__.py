"""Stage 5: put arms, follow-up and terms together, and remember where they came from."""
