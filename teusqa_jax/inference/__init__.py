"""Pure JAX: the variance and the MAP estimate of a `Problem`. Functions take pytrees and return pytrees."""
