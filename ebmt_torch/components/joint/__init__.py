"""A small network that scores a translation word by word."""
