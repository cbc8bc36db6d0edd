"""A language for mark-recapture models, compiled to JAX and PyMC."""
