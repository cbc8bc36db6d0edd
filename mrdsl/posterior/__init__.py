"""Checks of a posterior."""
