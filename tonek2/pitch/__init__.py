"""Pitch trackers, their post-processing, and lhotse extractors."""
