"""Tensor algorithms that know nothing about text."""
