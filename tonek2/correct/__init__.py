"""Correcting one transcript: the corrector, its decisions, and the files around it."""
