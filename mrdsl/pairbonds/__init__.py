"""Correlated survival and recapture within pair bonds (Draghici 2023, chapter 3)."""

from mrdsl.pairbonds.analysis import pairs
from mrdsl.pairbonds.simulate import simulate_pairs

__all__ = ["pairs", "simulate_pairs"]
