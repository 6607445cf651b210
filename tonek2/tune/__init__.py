"""Fitting the weights of the streams to reference transcripts."""
