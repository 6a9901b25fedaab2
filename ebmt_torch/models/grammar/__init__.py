"""Translation rules, cut from an aligned corpus."""
