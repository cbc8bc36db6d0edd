"""Weights in NumPy, and what follows from them: what is possible, forward passes and drawn paths."""
