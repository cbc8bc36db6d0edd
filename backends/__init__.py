"""The backends. mrdsl reaches them by name, through mrdsl.inference.backend."""
