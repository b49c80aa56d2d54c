"""The user's system, and the circuits and models of phase and gap estimation."""
