"""Translating by editing an example word by word."""
