"""Tests that users ask of a fit: of censoring, of delayed entry and of proportional hazards."""
