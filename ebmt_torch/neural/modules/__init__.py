"""What goes inside a Hugging Face network, and the one way to put it there."""
