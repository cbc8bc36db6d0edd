"""Posteriors, in PyMC."""
