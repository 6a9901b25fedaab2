"""Text as a network can read and write it."""
