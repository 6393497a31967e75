"""Pulseq sequence files, which PyPulseq reads and writes."""
