"""Hearing the tones of one recording, and drawing them."""
