"""The papers' features as torch modules inside a Hugging Face network."""
