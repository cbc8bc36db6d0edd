"""A backend from outside mrdsl: the posterior of one probability, on a grid."""

from mrdsl.inference.backend import Traits

TRAITS = Traits("Grid", posterior=True, algorithm="draws from a grid")
