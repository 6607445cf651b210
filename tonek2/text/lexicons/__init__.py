"""Recognisers' lexicons, phone sets and language models."""
