"""Corpora, data directories and alignments."""
