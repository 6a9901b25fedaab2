"""Saving and loading systems."""
