"""Judging a target word by its letters, as most forms of a small corpus are seen once."""
