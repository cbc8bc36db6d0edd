"""The public name of `dispersion`."""

from mrdsl.analyses.gof.chat import dispersion

__all__ = ["dispersion"]
