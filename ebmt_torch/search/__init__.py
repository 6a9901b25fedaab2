"""Search graphs, and the one decoder that searches them."""
