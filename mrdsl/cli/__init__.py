"""The mrdsl command."""
