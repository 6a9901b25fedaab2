"""Rules whose source is a fragment of the input's parse tree."""
