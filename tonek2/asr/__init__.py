"""k2 graphs, acoustic models, alignment and decoding."""
