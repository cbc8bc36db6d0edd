"""A PyTensor vector that NumPy's functions take for an array, so that code written for NumPy can build a graph.

Indexing and reshaping only rearrange `places`, and add nothing to the graph."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.lib.mixins import NDArrayOperatorsMixin

from mrdsl.arrays import Ints, Tensor

_UFUNCS: dict[Any, Callable[..., Tensor]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.absolute: pt.abs,
    np.exp: pt.exp,
    np.log: pt.log,
    np.log1p: pt.log1p,
    np.sqrt: pt.sqrt,
    np.logaddexp: lambda a, b: pt.maximum(a, b) + pt.log1p(pt.exp(-pt.abs(a - b))),
    np.minimum: pt.minimum,
    np.maximum: pt.maximum,
    np.equal: pt.eq,
    np.not_equal: pt.neq,
    np.less: pt.lt,
    np.less_equal: pt.le,
    np.greater: pt.gt,
    np.greater_equal: pt.ge,
}
_REARRANGING = (np.take, np.moveaxis, np.roll, np.broadcast_to)


class Symbolic(NDArrayOperatorsMixin):
    def __init__(self, flat: Tensor, places: Ints) -> None:
        self.flat, self.places = flat, np.asarray(places)

    @classmethod
    def of(cls, tensor: Tensor, shape: Sequence[int]) -> "Symbolic":
        return cls(pt.as_tensor(tensor).ravel(), np.arange(np.prod(shape, dtype=int)).reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def ndim(self) -> int:
        return self.places.ndim

    @property
    def tensor(self) -> Tensor:
        return self.flat[self.places if self.ndim else int(self.places)]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: Any) -> "Symbolic":
        return Symbolic(self.flat, self.places[index])

    def reshape(self, *shape: Any) -> "Symbolic":
        return Symbolic(self.flat, self.places.reshape(*shape))

    def transpose(self, *axes: Any) -> "Symbolic":
        return Symbolic(self.flat, self.places.transpose(*axes))

    def sum(self, axis: int | tuple[int, ...], keepdims: bool = False) -> "Symbolic":
        return self._along(pt.sum, axis, keepdims)

    def prod(self, axis: int) -> "Symbolic":
        return self._along(pt.prod, axis, False)

    def _along(self, fold: Callable[..., Tensor], axis: int | tuple[int, ...], keepdims: bool) -> "Symbolic":
        axes = np.atleast_1d(axis).tolist()
        shape = self.places.sum(axis=axis, keepdims=keepdims).shape
        last = np.moveaxis(self.places, axes, range(-len(axes), 0)).reshape(np.prod(shape, dtype=int), -1)
        return Symbolic.of(fold(self.flat[last], axis=1), shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and isinstance(inputs[1], np.ndarray):
            if not self.places.size:
                return np.zeros(self.shape) @ inputs[1]
            rows, matrix = self.reshape(-1, self.shape[-1]), inputs[1].astype(float)
            return Symbolic.of(pt.dot(rows.tensor, matrix), (*self.shape[:-1], *matrix.shape[1:]))
        return _elementwise(_UFUNCS[ufunc], inputs) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        first, *others = arguments
        if function in _REARRANGING:
            return Symbolic(self.flat, function(self.places, *others, **options))
        if function is np.where:
            return _elementwise(pt.switch, arguments)
        if function in (np.sum, np.prod):
            return getattr(self, function.__name__)(*others, **options)
        if function in (np.cumsum, np.cumprod) and options == {"axis": -1}:
            return Symbolic.of(getattr(pt, function.__name__)(self.reshape(-1, self.shape[-1]).tensor, 1), self.shape)
        if function in (np.stack, np.concatenate):
            parts = [own if isinstance(own, Symbolic) else Symbolic.of(own * 1.0, own.shape) for own in first]
            starts = np.cumsum([0, *(own.places.size for own in parts)])
            places = [
                start + np.arange(own.places.size).reshape(own.shape) for start, own in zip(starts, parts, strict=False)
            ]
            return Symbolic(pt.concatenate([own.reshape(-1).tensor for own in parts]), function(places, **options))
        return NotImplemented


def _elementwise(function: Callable[..., Tensor], inputs: Sequence[Any]) -> Symbolic:
    shape = functools.reduce(np.broadcast_shapes, (own.shape if hasattr(own, "shape") else () for own in inputs))
    flats = [
        own.flat[np.broadcast_to(own.places, shape).ravel()]
        if isinstance(own, Symbolic)
        else pt.as_tensor(np.broadcast_to(own, shape).ravel().astype(float))
        for own in inputs
    ]
    return Symbolic.of(function(*flats).astype("float64"), shape)
