"""Whole systems: text in, text out."""
