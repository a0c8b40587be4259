"""Fitting a model to data: observations, statistics, objectives and intervals."""
