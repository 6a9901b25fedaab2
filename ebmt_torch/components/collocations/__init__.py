"""Features from the collocations of the source and of the target."""
