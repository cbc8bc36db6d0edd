"""The graph IR to the Python source that a backend runs."""
