"""Arc scoring, weight tuning and rescoring."""
