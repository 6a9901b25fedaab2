"""The stages of training, and their cache."""
