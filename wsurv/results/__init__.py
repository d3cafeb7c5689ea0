"""Labelled answers to the questions that users ask of a fit."""
