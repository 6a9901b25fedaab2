"""Passive and potential voice in Japanese input."""
