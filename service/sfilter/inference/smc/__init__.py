"""One population of particles, and the sampler that takes it from one posterior to the next."""
