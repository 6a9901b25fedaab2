"""Example retrieval, search graphs and their decoder."""
