"""Hierarchies, plans, running moments, estimators and diagnostics."""
