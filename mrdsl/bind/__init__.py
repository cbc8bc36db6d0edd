"""The graph IR and a data set to a problem, in plain arrays. docs/architecture.md defines the terms."""
