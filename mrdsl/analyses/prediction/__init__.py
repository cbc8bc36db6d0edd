"""Parameters and derived quantities at chosen values of the covariates."""
