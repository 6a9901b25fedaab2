"""Checks that a translation follows its input where that differs from a near example."""
