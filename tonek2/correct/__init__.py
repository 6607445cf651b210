"""Mending text: a 1-best, candidates for its spans, a matrix of their scores, and a decision."""
