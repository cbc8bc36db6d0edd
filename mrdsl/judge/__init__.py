"""A third opinion on a model: slow, plain NumPy, with a dense matrix for each animal and occasion.

It takes the spec, the rows of data, and the values that a result reports. It shares nothing with binding, emitting,
deriving or the backends, so it can see a fault that both backends have. Read it in this order:

- `fieldbook`: what a name or an expression means for one animal at one moment;
- `parameters`: a parameter's value there, from the rows of a result;
- `animals`: the matrices and the forward pass;
- `population`: the log-likelihood and the expected numbers;
- `derived`: the derived quantities, a row at a time;
- `statements` and `priors`: whether each formula, constraint and written prior holds.
"""
