"""A module for each lattice format."""
