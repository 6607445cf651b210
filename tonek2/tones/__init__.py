"""Hearing the tones of one recording or of a corpus, and a picture of them."""
