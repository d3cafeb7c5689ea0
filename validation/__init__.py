"""The simulation studies behind the validation page. Run them with ``python -m validation``."""
