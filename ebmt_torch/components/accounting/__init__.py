"""Each word of a source should be translated, and only once."""
