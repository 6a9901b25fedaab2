"""Word alignment, and the lexicon counted from it."""
