"""Recipes for masks and trajectories, and their playing order. They are built on the host."""
