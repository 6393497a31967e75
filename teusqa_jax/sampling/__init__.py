"""Pure JAX: how images become samples, for masks, trajectories and users' encodings."""
