"""NUTS: where it starts, how it runs, and what its draws say."""
