"""Better patterns and protocols."""
