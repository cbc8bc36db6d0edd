"""The two backends, held against each other and against the judge."""
