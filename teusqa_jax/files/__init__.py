"""What every reader and writer shares: atomic writes, guarded reads, and optional libraries."""
