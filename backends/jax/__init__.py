"""Maximum likelihood, in JAX."""
