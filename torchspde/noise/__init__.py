"""Noise as a pure function of seed, stream, sample, step and mode."""
