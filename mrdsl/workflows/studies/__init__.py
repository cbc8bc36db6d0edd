"""Simulation studies: a file of scenarios and fits, run many times and summarised."""
