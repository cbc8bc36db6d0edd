"""Posteriors, in PyMC."""

import warnings

from mrdsl.inference.backend import Traits

TRAITS = Traits(
    "PyMC", posterior=True, packages={"pymc": "PyMC", "nutpie": "nutpie"}, algorithm="the No-U-Turn sampler"
)

# PyMC 5 imports ArviZ 0.23, which announces ArviZ 1 to users who can do nothing about it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
