"""Reading unknown words as known ones."""
