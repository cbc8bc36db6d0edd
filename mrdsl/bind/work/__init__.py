"""The likelihood as work for a backend: histories cut into pieces, and packed into blocks."""
