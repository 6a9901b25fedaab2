"""A pretrained network that the other components guide, and whose candidates join theirs."""
