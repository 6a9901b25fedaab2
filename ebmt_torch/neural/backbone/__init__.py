"""Opening a network, asking it for a translation, and running its decoder."""
