"""Parameters: their cells, constraints and design matrices."""
