"""From files to token ids and back."""
