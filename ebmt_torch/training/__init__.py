"""Training a system from its settings: fitting, tuning and fine-tuning."""
