"""The target's n-gram language models."""
