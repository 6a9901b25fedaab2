"""Other ways to adapt a pretrained translator."""
