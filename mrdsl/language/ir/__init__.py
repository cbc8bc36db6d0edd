"""The graph IR: what a spec means, with no data and no backend."""
