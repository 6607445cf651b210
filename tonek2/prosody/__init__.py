"""The papers' models: the word > tonal syllable > tone backoff, tone contours, and accent."""
