"""Error rates, significance and the report."""
