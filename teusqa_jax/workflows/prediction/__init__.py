"""From a `Scan` to η, its error budget, and comparisons."""
