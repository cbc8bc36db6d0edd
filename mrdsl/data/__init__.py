"""Capture histories, and the files that hold them."""
