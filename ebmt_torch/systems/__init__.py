"""Whole systems, from text to text: the translator, and the models that predict alone."""
