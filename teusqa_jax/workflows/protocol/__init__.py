"""From what files state about a scan to the sequence that made it. All readers of files come here."""
