"""A planned scan: the tissue, the prior, and the samples that they would give."""
