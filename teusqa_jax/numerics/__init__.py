"""Numerical tools that know nothing of MRI: solvers, bases, compiling, and work over devices."""
