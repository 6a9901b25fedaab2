"""Training the models that predict alone. Each reads its own kind of data."""
