"""Rules and votes from each input's nearest examples."""
