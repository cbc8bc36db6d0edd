"""What is refused, or said, once a model has met its data."""
