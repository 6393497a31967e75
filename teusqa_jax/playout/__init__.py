"""From a model and a mask to the pulses and gradients that a scanner plays. No file format is known here."""
