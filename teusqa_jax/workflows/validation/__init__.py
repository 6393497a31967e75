"""Check a prediction: Monte Carlo, test–retest, and the paper's experiments."""
