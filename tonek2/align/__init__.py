"""Forced alignment, and the ``align`` command's work."""
