"""Sparse corrections to the scores of candidates, learned from the corpus by expected BLEU."""
