"""Acoustic models: a score for each phone in each frame."""
