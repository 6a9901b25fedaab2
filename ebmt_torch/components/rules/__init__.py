"""Phrases, rules with gaps, and a fallback for every word."""
