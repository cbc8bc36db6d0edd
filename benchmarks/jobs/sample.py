"""python sample.py SPEC DATA DRAWS.npz NAME...: a Bayesian fit with default settings; saves the draws of the names."""

import json
import sys

import numpy as np

import mrdsl

spec, data, output, *names = sys.argv[1:]
fit = mrdsl.load(spec).fit(data, "pymc", seed=1)
np.savez(output, **{name: fit.idata.posterior[name].values for name in names})
print(json.dumps(fit.statistics))
