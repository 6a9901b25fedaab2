"""A network's search, guided by that evidence."""
