"""Stage 3: the graph IR and a data set to a problem, in plain arrays."""
