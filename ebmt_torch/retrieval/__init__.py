"""The stored sentence pairs, and the exact search for those nearest to an input."""
