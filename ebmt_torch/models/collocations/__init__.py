"""Collocations, found by aligning each sentence with itself."""
