"""The checks of a fit, with what to say when one fails."""
