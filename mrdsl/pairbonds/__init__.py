"""Correlated survival and recapture within pair bonds (Draghici 2023, chapter 3)."""
