"""A model at known parameter values: simulated data, and the chances of histories and states."""
