"""Weighing a model's departures: Bayesian model averaging by Laplace's approximation."""
