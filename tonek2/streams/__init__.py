"""The sources of scores for a lattice's arcs."""
