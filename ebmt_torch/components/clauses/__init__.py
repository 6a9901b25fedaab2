"""Relative clauses in Chinese input."""
