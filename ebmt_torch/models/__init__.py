"""Statistical models as torch modules."""
