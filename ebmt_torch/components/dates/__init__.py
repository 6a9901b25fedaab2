"""Dates in the form of the target language."""
