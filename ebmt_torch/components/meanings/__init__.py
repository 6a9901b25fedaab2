"""Examples that a sentence encoder finds."""
