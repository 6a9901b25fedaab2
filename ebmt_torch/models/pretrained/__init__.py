"""Hugging Face networks. Only `hub` and `network` import transformers, and only when used."""
