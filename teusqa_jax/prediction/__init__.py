"""Fisher information, the posterior, and time efficiency."""
