"""python gradient.py SPEC DATA [CHANGE...]: prints the seconds to compile the gradient and to evaluate it once."""

import json
import sys
import time
import timeit

import jax
import numpy as np

import mrdsl

with jax.enable_x64():
    log_likelihood = mrdsl.load(sys.argv[1]).set(*sys.argv[3:]).compile("jax", sys.argv[2])
    theta = jax.numpy.asarray(log_likelihood.start)
    jax.jit(lambda x: x + 1)(theta)  # JAX's own start-up would make any compile time look flat
    began = time.perf_counter()
    gradient = jax.jit(jax.grad(log_likelihood)).lower(theta).compile()
    compiling = time.perf_counter() - began

    timer = timeit.Timer(lambda: gradient(theta).block_until_ready())
    calls, _ = timer.autorange()
    each = min(timer.repeat(5, calls)) / calls

    direction, step, value = np.random.default_rng(0).normal(size=len(theta)), 1e-5, jax.jit(log_likelihood)
    slope = float(gradient(theta) @ direction)
    difference = float(value(theta + step * direction) - value(theta - step * direction)) / (2 * step)
print(json.dumps({"compile": compiling, "gradient": each, "slope": slope, "difference": difference}))
