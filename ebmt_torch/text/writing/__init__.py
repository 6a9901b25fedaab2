"""From tokens to text that is written as the memory writes it."""
