"""Spectra, augmentation and the lhotse extractors."""
