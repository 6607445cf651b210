"""What recognisers write: segments, edits to them, and a module for each format."""
