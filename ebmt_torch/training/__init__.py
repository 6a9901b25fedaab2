"""Training stages and their cache, tuning, evaluation and checkpoints."""
