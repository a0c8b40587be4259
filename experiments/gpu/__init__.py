"""The manual's GPU tables: `python -m experiments.gpu`."""
