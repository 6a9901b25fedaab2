"""What a user's own network, trainer or server takes from a translator."""
