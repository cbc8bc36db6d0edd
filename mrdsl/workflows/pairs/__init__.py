"""Correlated survival and recapture within pair bonds (Draghici 2023, chapter 3)."""

from mrdsl.workflows.pairs.analysis import pairs
from mrdsl.workflows.pairs.simulate import simulate_pairs

__all__ = ["pairs", "simulate_pairs"]
