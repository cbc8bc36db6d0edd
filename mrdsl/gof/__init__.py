"""Goodness of fit: estimates of overdispersion, a parametric bootstrap, and the tests of the CJS assumptions."""

from mrdsl.gof.chat import dispersion

__all__ = ["dispersion"]
