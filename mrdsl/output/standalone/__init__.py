"""A model and its data as one plain program, which needs nothing of mrdsl."""
