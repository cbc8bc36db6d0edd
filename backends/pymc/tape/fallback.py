"""PyTensor's own compiled functions behind a tape's interface, for graphs that a tape cannot run."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc import pytensorf

from mrdsl.arrays import Floats, Tensor

from .running import Tape, Unsupported, split


class PyTensorFunction:
    """Slower than a Tape to build and to call, but it knows every Op."""

    def __init__(self, inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...]], outputs: Sequence[Tensor]) -> None:
        self._inputs, self._shapes, self._outputs = list(inputs), shapes, list(outputs)
        self._lock = threading.Lock()

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        with self._lock, np.errstate(all="ignore"):
            value, *slopes = self._differentiated(*split(np.array(x, np.float64), self._shapes))
            return float(value), np.concatenate([np.empty(0), *map(np.ravel, slopes)])

    def evaluate(self, points: Floats) -> list[Floats]:
        with self._lock, np.errstate(all="ignore"):
            rows = [self._plain(*split(point, self._shapes)) for point in np.array(points, np.float64)]
        return [np.array([row[i] for row in rows], np.float64) for i in range(len(self._outputs))]

    @functools.cached_property
    def _differentiated(self) -> Any:
        target = pytensorf.rewrite_pregrad(self._outputs[0])
        slopes = pytensor.grad(target, self._inputs, disconnected_inputs="ignore")
        return pytensorf.compile(self._inputs, [target, *slopes], on_unused_input="ignore")

    @functools.cached_property
    def _plain(self) -> Any:
        return pytensorf.compile(self._inputs, self._outputs, on_unused_input="ignore")


def function_of(
    inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...]], outputs: Sequence[Tensor]
) -> Tape | PyTensorFunction:
    """A tape if there can be one."""
    try:
        return Tape(inputs, shapes, outputs)
    except Unsupported:
        return PyTensorFunction(inputs, shapes, outputs)
