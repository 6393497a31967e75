"""Playing a scan: its pulses and gradients, and the writer and the reader of Pulseq files."""
