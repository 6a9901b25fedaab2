"""What the stored sentence pairs say about an input: examples, hints, votes and features."""
