"""The recipe's own recogniser: k2 graphs, acoustic training and decoding."""
