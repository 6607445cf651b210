"""The lattice, word alignment, best paths, and one module a format."""
