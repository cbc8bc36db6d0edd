"""The kernels that run any tape, forward and in reverse.

A tape has one buffer of values: constants, then inputs, then one result for each instruction. An instruction is four
integers: an operation and the slots of up to three operands.
"""

import math
from typing import Any

import numpy as np
from numba import types

from ..jit import FLOATS, INTS, advance, c_kernel, call, pointer_to

ADD, SUB, MUL, DIV, POW, MAX, LT, LE, EQ = range(9)
KEEP = 9  # b where a is true, else 0
EXP, LOG, LOG1P, EXPM1, SIGMOID, SOFTPLUS, COPY = range(10, 17)
SLOPED = 17  # a, with the added derivative c with respect to b
PASS = 18  # the forward pass number b, on the table that begins at a; fills this slot and the FILLED ones after it
FILLED = 19
CALL = 20  # CALL + i is the C function number i, of a, b and c; it has no derivative of its own

# The header: sizes and slots, then addresses, then a count that the sampler's progress is read from.
FIRST_INPUT, FIRST_RESULT, SLOTS, TARGET, CODE, VALUES, ADJOINTS, PASSES, FUNCTIONS, SWEEP_RUNS, DRAWS = range(11)
HEADER = 11


@c_kernel(types.int64, FLOATS, FLOATS, FLOATS, INTS)
def run_tape(size: int, point: Any, gradient: Any, value: Any, header: Any) -> int:
    """Work out every slot and, if there are adjoints, the gradient of the target. This is nutpie's prototype.

    Returns 0 if the target and its gradient are finite, else 1, which nutpie takes for a divergence.
    """
    first_input, first_result, slots = header[FIRST_INPUT], header[FIRST_RESULT], header[SLOTS]
    code = advance(pointer_to(np.int32, header[CODE]), -4 * first_result)
    v, adjoint = pointer_to(np.float64, header[VALUES]), pointer_to(np.float64, header[ADJOINTS])
    # A pass has the addresses of its plan and its work space, its columns, and whether its adjoint must redo it.
    passes = pointer_to(np.int64, header[PASSES])
    functions = pointer_to(np.int64, header[FUNCTIONS])  # each has an address and a number of arguments

    for i in range(size):
        v[first_input + i] = point[i]
    for i in range(first_result, slots):
        op, a, b = code[4 * i], code[4 * i + 1], code[4 * i + 2]
        x, y = v[a], v[b]
        if op == ADD:
            z = x + y
        elif op == MUL:
            z = x * y
        elif op == COPY or op == SLOPED:  # noqa: SIM109 (numba would loop over a tuple)
            z = x
        elif op == SUB:
            z = x - y
        elif op == DIV:
            z = x / y
        elif op == POW:
            z = x**y
        elif op == MAX:
            z = x if x >= y or x != x else y
        elif op == LT:
            z = 1.0 if x < y else 0.0
        elif op == LE:
            z = 1.0 if x <= y else 0.0
        elif op == EQ:
            z = 1.0 if x == y else 0.0
        elif op == KEEP:
            z = y if x != 0.0 else 0.0
        elif op == EXP:
            z = math.exp(x)
        elif op == LOG:
            z = math.log(x)
        elif op == LOG1P:
            z = math.log1p(x)
        elif op == EXPM1:
            z = math.expm1(x)
        elif op == SIGMOID:
            z = 1.0 / (1.0 + math.exp(-x))
        elif op == SOFTPLUS:
            z = x + math.log1p(math.exp(-x)) if x > 0.0 else math.log1p(math.exp(x))
        elif op == FILLED:
            continue
        elif op == PASS:
            row = advance(passes, 4 * b)
            call(np.int64, header[SWEEP_RUNS], (row[0], row[2], advance(v, a), advance(v, i), v, v, row[1], 1, 0))
            continue
        else:
            row = advance(functions, 2 * (op - CALL))
            if row[1] == 1:
                z = call(np.float64, row[0], (x, np.int32(0)))
            elif row[1] == 2:
                z = call(np.float64, row[0], (x, y, np.int32(0)))
            else:
                z = call(np.float64, row[0], (x, y, v[code[4 * i + 3]], np.int32(0)))
        v[i] = z
    if header[ADJOINTS] == 0:
        return 0

    for i in range(slots):
        adjoint[i] = 0.0
    adjoint[header[TARGET]] = 1.0
    for i in range(slots - 1, first_result - 1, -1):
        op, a, b, g = code[4 * i], code[4 * i + 1], code[4 * i + 2], adjoint[i]
        if op == PASS:
            row = advance(passes, 4 * b)
            table, reads, upstream, slope = advance(v, a), advance(v, i), advance(adjoint, i), advance(adjoint, a)
            call(np.int64, header[SWEEP_RUNS], (row[0], row[2], table, reads, upstream, slope, row[1], row[3], 1))
        elif g == 0.0:  # so that an infinite partial derivative in a branch not taken makes no NaN
            continue
        elif op == ADD:
            adjoint[a] += g
            adjoint[b] += g
        elif op == MUL:
            adjoint[a] += g * v[b]
            adjoint[b] += g * v[a]
        elif op == COPY:
            adjoint[a] += g
        elif op == SUB:
            adjoint[a] += g
            adjoint[b] -= g
        elif op == DIV:
            adjoint[a] += g / v[b]
            adjoint[b] -= g * v[i] / v[b]
        elif op == POW:
            if v[a] != 0.0:
                adjoint[a] += g * v[b] * (v[i] / v[a])
                if b >= first_input:
                    adjoint[b] += g * v[i] * math.log(v[a])
            elif v[b] == 1.0:
                adjoint[a] += g
        elif op == MAX:
            adjoint[a if v[a] >= v[b] else b] += g
        elif op == KEEP:
            if v[a] != 0.0:
                adjoint[b] += g
        elif op == EXP:
            adjoint[a] += g * v[i]
        elif op == LOG:
            adjoint[a] += g / v[a]
        elif op == LOG1P:
            adjoint[a] += g / (1.0 + v[a])
        elif op == EXPM1:
            adjoint[a] += g * math.exp(v[a])
        elif op == SIGMOID:
            adjoint[a] += g * v[i] * (1.0 - v[i])
        elif op == SOFTPLUS:
            adjoint[a] += g / (1.0 + math.exp(-v[a]))
        elif op == SLOPED:
            adjoint[a] += g
            adjoint[b] += g * v[code[4 * i + 3]]

    value[0] = v[header[TARGET]]
    finite = math.isfinite(value[0])
    for i in range(size):
        gradient[i] = adjoint[first_input + i]
        finite = finite and math.isfinite(gradient[i])
    return 0 if finite else 1


@c_kernel(types.int64, INTS, types.int64, FLOATS, types.int64, INTS, FLOATS)
def run_batch(run: int, header: Any, count: int, points: Any, width: int, wanted: Any, out: Any) -> int:
    """Run a tape that has no adjoints at each of `count` points, and copy out `width` slots from each."""
    size = header[FIRST_RESULT] - header[FIRST_INPUT]
    values = pointer_to(np.float64, header[VALUES])
    for n in range(count):
        call(np.int64, run, (size, advance(points, n * size), values, values, header))
        for i in range(width):
            out[n * width + i] = values[wanted[i]]
    return 0


@c_kernel(types.int64, types.int64, FLOATS, FLOATS, INTS)
def record_draw(size: int, width: int, point: Any, out: Any, header: Any) -> int:
    """What nutpie calls with each draw: keep the point as it is, and count it."""
    for i in range(size):
        out[i] = point[i]
    header[DRAWS] += 1
    return 0
