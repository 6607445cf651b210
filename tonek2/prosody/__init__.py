"""Syllable features and the scorers."""
