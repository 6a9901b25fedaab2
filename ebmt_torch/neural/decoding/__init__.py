"""A network's beam search, guided by what the stored sentence pairs say about the input."""
