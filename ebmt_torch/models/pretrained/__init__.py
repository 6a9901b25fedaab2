"""Opening a pretrained model, and reading text with an encoder."""
