"""Paths as data for learning: made on demand, or streamed to a file."""
