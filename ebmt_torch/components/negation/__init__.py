"""Features against negations that appear or vanish."""
