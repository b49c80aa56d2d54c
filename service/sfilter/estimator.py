"""Suggest, observe, estimate: one experiment's filter, with no I/O."""
