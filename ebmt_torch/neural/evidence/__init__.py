"""What the memory says about an input: examples, hints, votes and features."""
