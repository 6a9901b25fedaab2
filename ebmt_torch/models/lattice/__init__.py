"""Batches of acyclic word graphs."""
