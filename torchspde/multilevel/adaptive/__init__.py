"""Reaching a tolerance: one policy for levels and multi-indices, and a file for each step."""
