"""Goodness of fit: estimates of overdispersion, a parametric bootstrap, and the tests of the CJS assumptions."""
