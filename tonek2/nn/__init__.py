"""What acoustic models and scorers share: GMMs, the encoder, the training loop and its data."""
