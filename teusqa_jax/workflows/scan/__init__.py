"""A planned scan: the sequence, the tissue, the coils, the sampling and the noise."""
