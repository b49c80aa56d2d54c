"""Placing, transpiling and running circuits, on simulators and any V2 sampler."""
