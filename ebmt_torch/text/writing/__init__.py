"""From tokens to text that is written as the training corpus writes it."""
