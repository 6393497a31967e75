"""The public functions that take arrays and return arrays, and so work under JAX transforms."""
