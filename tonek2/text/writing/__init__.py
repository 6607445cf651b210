"""Text as it is written: scripts, numbers, tokens and word boundaries."""
