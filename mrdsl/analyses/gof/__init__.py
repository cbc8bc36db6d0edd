"""Goodness of fit: estimates of overdispersion, a parametric bootstrap, and tests of the assumptions."""
