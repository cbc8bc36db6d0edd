"""Posteriors, in PyMC."""

import warnings

# PyMC 5 imports ArviZ 0.23, which announces ArviZ 1 to users who can do nothing about it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
