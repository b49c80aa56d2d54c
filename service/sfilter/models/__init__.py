"""Likelihoods, priors and the compiled kernels that evaluate them."""
