"""Stage 4: the graph IR to the Python source that a backend runs."""
