"""A PyTensor graph and its gradient, run by shared kernels, so that no model needs compiling."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor

from ..forward_kernel import KEPT, WORK, sweep_runs
from . import kernel as k
from .builder import Builder, ForwardCall
from .lowering import Slots, Unsupported, lower, slots_of
from .scalars import special_functions

__all__ = ["Machine", "Tape", "Unsupported", "split"]

_SLOTS_IN_A_CALL = 20_000_000  # a kernel cannot be interrupted, so long batches are cut up


class _Program(NamedTuple):
    """The instructions that some outputs need, in the kernel's numbering."""

    constants: Floats
    inputs: int
    code: Ints  # (instruction, 4)
    passes: list[ForwardCall]
    outputs: Ints


def _link(t: Builder, outputs: Ints) -> _Program:
    # Constants have negative numbers, so they index the far end of these arrays.
    live = np.zeros(t.size + len(t.constants), bool)
    live[outputs] = live[: t.inputs] = live[-1] = True
    for op, first, operands in reversed(t.blocks):
        needed = live[first : first + operands.shape[1]]
        if op != k.PASS:
            live[operands[:, needed]] = True
        elif needed.any():
            live[operands[0, 0] : first + len(needed)] = True
    constants = t.constants[::-1][live[t.size :]]
    number = np.roll(np.cumsum(np.roll(live, len(t.constants))) - 1, -len(t.constants))

    code = np.zeros((live[t.inputs : t.size].sum(), 4), np.int32)
    passes: list[ForwardCall] = []
    done = 0
    for op, first, operands in t.blocks:
        kept = operands[:, live[first : first + operands.shape[1]]]
        rows, done = code[done : done + kept.shape[1]], done + kept.shape[1]
        if op != k.PASS:
            rows[:, 0], rows[:, 1 : 1 + len(kept)] = op, number[kept].T
        elif len(rows):
            rows[:, 0] = k.FILLED
            rows[0, :3] = k.PASS, number[kept[0, 0]], len(passes)
            passes.append(t.passes[kept[1, 0]])
    return _Program(constants, t.inputs, code, passes, number[outputs].astype(np.int64))


class Machine:
    """The memory in which one thread runs a program. `header` is what the kernels are given."""

    def __init__(self, program: _Program, gradient: bool) -> None:
        self.program = program
        first_result = len(program.constants) + program.inputs
        slots = first_result + len(program.code)
        values, adjoints = np.zeros(slots), np.zeros(slots * gradient)
        values[: len(program.constants)] = program.constants
        work = [np.empty(plan[WORK]) for plan, _ in program.passes]
        rows = [
            (plan.ctypes.data, room.ctypes.data, shape[2], not plan[KEPT])
            for (plan, shape), room in zip(program.passes, work, strict=True)
        ]
        passes = np.array(rows, np.int64)
        self._memory = values, adjoints, work, passes

        self.header = header = np.zeros(k.HEADER, np.int64)
        header[[k.FIRST_INPUT, k.FIRST_RESULT, k.SLOTS]] = len(program.constants), first_result, slots
        header[[k.CODE, k.VALUES, k.PASSES]] = program.code.ctypes.data, values.ctypes.data, passes.ctypes.data
        if gradient:
            header[[k.TARGET, k.ADJOINTS]] = program.outputs[0], adjoints.ctypes.data
        if program.passes:
            header[k.SWEEP_RUNS] = sweep_runs().address
        if (program.code[:, 0] >= k.CALL).any():
            header[k.FUNCTIONS] = special_functions().ctypes.data

    def __reduce__(self) -> tuple[type, tuple[_Program, bool]]:
        """A copy must not keep the addresses of the original."""
        return Machine, (self.program, bool(self.header[k.ADJOINTS]))


class Tape:
    """Outputs as functions of one flat vector, which holds each input in turn. Raises Unsupported for an unknown Op."""

    def __init__(self, inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...]], outputs: Sequence[Tensor]) -> None:
        self.size = sum(map(math.prod, shapes))
        self._builder = Builder(self.size)
        numbers = split(np.arange(self.size), shapes)
        values = lower(self._builder, dict(zip(inputs, map(Slots, numbers), strict=True)), outputs)
        self._outputs = [np.asarray(slots_of(self._builder, value)) for value in values]
        self._lock = threading.Lock()

    def machine(self) -> Machine:
        """New memory for the first output and its gradient, for a thread of a sampler."""
        return Machine(self._differentiated.program, gradient=True)

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """The first output, which must be a scalar, and its gradient."""
        (point,) = self._checked(np.asarray(x)[None])
        value, gradient = np.empty(1), np.empty(self.size)
        with self._lock:
            header = self._differentiated.header
            k.run_tape().call(self.size, point.ctypes.data, gradient.ctypes.data, value.ctypes.data, header.ctypes.data)
        return float(value[0]), gradient

    def evaluate(self, points: Floats) -> list[Floats]:
        """Each output at each row of `points`, as floats with shape (point, *its own shape)."""
        points = self._checked(points)
        with self._lock:
            header, wanted = self._plain.header, self._plain.program.outputs
            out = np.empty((len(points), len(wanted)))
            step = 1 + _SLOTS_IN_A_CALL // int(header[k.SLOTS])
            for i in range(0, len(points), step):
                some = points[i : i + step]
                arguments = header.ctypes, len(some), some.ctypes, len(wanted), wanted.ctypes, out[i:].ctypes
                k.run_batch().call(k.run_tape().address, *arguments)
        return split(out, [slots.shape for slots in self._outputs])

    def _checked(self, points: Floats) -> Floats:
        if np.shape(points)[1:] != (self.size,):
            raise ValueError(f"a point must have {self.size} values, not the shape {np.shape(points)[1:]}")
        return np.ascontiguousarray(points, np.float64)

    @functools.cached_property
    def _differentiated(self) -> Machine:
        if self._outputs[0].shape:
            raise ValueError("only a scalar has a gradient")
        return Machine(_link(self._builder, self._outputs[0].ravel()), gradient=True)

    @functools.cached_property
    def _plain(self) -> Machine:
        wanted = np.concatenate([np.empty(0, np.int64), *(slots.ravel() for slots in self._outputs)])
        return Machine(_link(self._builder, wanted), gradient=False)


def split(flat: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Cut the last axis into arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
    return [
        flat[..., end - math.prod(shape) : end].reshape((*flat.shape[:-1], *shape))
        for shape, end in zip(shapes, ends, strict=True)
    ]
