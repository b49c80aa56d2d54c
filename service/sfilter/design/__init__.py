"""Choosing the next settings (t, theta)."""
