"""What every way of fitting shares: the backend protocol, the plain result, intervals, rank and simulation."""
