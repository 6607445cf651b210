"""Training scorers from a data directory."""
