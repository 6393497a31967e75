"""Numerical tools that know nothing of MRI: solvers, bases, batching and devices."""
