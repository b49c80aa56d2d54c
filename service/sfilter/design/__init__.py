"""Choosing the next settings: plain PGH, or one search under a utility for each strategy."""
