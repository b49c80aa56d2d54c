"""Whether a posterior can be believed: misfit, drift, identifiability and the prior's edges."""
