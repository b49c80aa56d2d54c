"""Gaussian clusters of weighted points: their moments, and how to find them."""
