"""What the names in a spec stand for in the data."""
