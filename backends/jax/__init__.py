"""Maximum likelihood, in JAX."""

from mrdsl.inference.backend import Traits

TRAITS = Traits("JAX", posterior=False, packages={"jax": "JAX"})
