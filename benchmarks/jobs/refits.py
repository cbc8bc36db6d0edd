"""python refits.py SETS.npy KEEP: fits phi(t) p(.) to each data set; prints a fit's time and the first KEEP fits."""

import json
import sys
import time

import numpy as np

import mrdsl

model, sets = mrdsl.load("cjs").set("phi ~ time"), [mrdsl.read(codes) for codes in np.load(sys.argv[1])]
fits = [model.fit(sets[0], ci="wald")]  # loads JAX and the compiled code
began = time.perf_counter()
fits += [model.fit(data, ci="wald") for data in sets[1:]]
seconds = (time.perf_counter() - began) / (len(sets) - 1)
kept = [fit.to_dict() for fit in fits[: int(sys.argv[2])]]
print(json.dumps({"seconds": seconds, "unconverged": sum(not fit.converged for fit in fits), "fits": kept}))
