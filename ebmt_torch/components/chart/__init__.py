"""Putting options together in a CKY chart."""
