"""A table of text as histories, counts, covariates and occasions."""
