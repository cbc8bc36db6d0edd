"""Recording instructions on whole arrays of slot numbers, without repeats and without work on constants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from mrdsl.arrays import Floats, Ints

from . import kernel as k

# While a tape is recorded, inputs and results count up from 0, and constants down from -1.
ZERO, ONE = np.array(-1), np.array(-2)

_FOLD: dict[int, Callable[..., Any]] = {
    k.ADD: np.add,
    k.SUB: np.subtract,
    k.MUL: np.multiply,
    k.DIV: np.divide,
    k.POW: np.power,
    k.MAX: np.maximum,
    k.LT: np.less,
    k.LE: np.less_equal,
    k.EQ: np.equal,
    k.KEEP: lambda a, b: np.where(a != 0, b, 0.0),
    k.EXP: lambda a, _: np.exp(a),
    k.LOG: lambda a, _: np.log(a),
    k.LOG1P: lambda a, _: np.log1p(a),
    k.EXPM1: lambda a, _: np.expm1(a),
    k.SIGMOID: lambda a, _: expit(a),
    k.SOFTPLUS: lambda a, _: np.logaddexp(0.0, a),
}

# For each operation, (where, result) pairs that need no instruction. Sums and products have their lower slot first.
_SHORTCUTS: dict[int, Callable[[Ints, Ints], list[tuple[Any, Any]]]] = {
    k.ADD: lambda a, b: [(a == ZERO, b)],
    k.SUB: lambda a, b: [(b == ZERO, a)],
    k.MUL: lambda a, b: [(a == ZERO, ZERO), (a == ONE, b)],
    k.DIV: lambda a, b: [(b == ONE, a)],
    k.POW: lambda a, b: [(b == ONE, a), (b == ZERO, ONE), (a == ONE, ONE)],
    k.MAX: lambda a, b: [(a == b, a)],
    k.KEEP: lambda a, b: [(a < 0, b), ((a == ZERO) | (b == ZERO), ZERO)],
}


class Instructions(NamedTuple):
    """Instructions of one kind, whose results are the slots from `first` on."""

    op: int
    first: int
    operands: Ints  # (up to 3, instruction)


class ForwardCall(NamedTuple):
    plan: Ints
    shape: tuple[int, ...]  # of its table


class _Index:
    """A map from integer keys to slots, held as a few sorted runs so that it is read and extended by arrays."""

    def __init__(self) -> None:
        self._runs: list[tuple[Ints, Ints]] = []

    def slots(self, keys: Ints, create: Callable[[Ints], Ints]) -> Ints:
        """The slot of each key. `create` is given the positions of the new ones, and makes their slots."""
        distinct, position, inverse = np.unique(keys, return_index=True, return_inverse=True)
        slots, new = np.empty(len(distinct), np.int64), np.ones(len(distinct), bool)
        for known, their_slots in self._runs:
            at = np.minimum(known.searchsorted(distinct), len(known) - 1)
            found = known[at] == distinct
            slots[found] = their_slots[at[found]]
            new &= ~found
        if new.any():
            slots[new] = create(position[new])
            self._add(distinct[new], slots[new])
        return slots[inverse]

    def _add(self, keys: Ints, slots: Ints) -> None:
        while self._runs and len(self._runs[-1][0]) <= max(2 * len(keys), 1000):
            known, their_slots = self._runs.pop()
            keys, slots = np.concatenate([known, keys]), np.concatenate([their_slots, slots])
            order = keys.argsort(kind="stable")
            keys, slots = keys[order], slots[order]
        self._runs.append((keys, slots))


class Builder:
    """Every method takes and gives arrays of slots, and broadcasts as NumPy does."""

    def __init__(self, inputs: int) -> None:
        self.inputs = self.size = inputs
        self.blocks: list[Instructions] = []
        self.passes: list[ForwardCall] = []
        self.constants: Floats = np.array([0.0, 1.0])
        self._constant_index = _Index()
        self._constant_index.slots(self.constants.view(np.int64), lambda new: ~new)
        self._indices = {op: _Index() for op in _FOLD}

    def constant(self, values: Any) -> Ints:
        flat = np.asarray(values, np.float64).ravel() + 0.0  # which makes -0.0 into 0.0

        def create(new: Ints) -> Ints:
            self.constants = np.concatenate([self.constants, flat[new]])
            return ~np.arange(len(self.constants) - len(new), len(self.constants))

        return self._constant_index.slots(flat.view(np.int64), create).reshape(np.shape(values))

    def append(self, op: int, *operands: Ints) -> Ints:
        """Record instructions just as they are given."""
        stacked = np.stack(np.broadcast_arrays(*operands))
        first, self.size = self.size, self.size + stacked[0].size
        self.blocks.append(Instructions(op, first, stacked.reshape(len(operands), self.size - first)))
        return np.arange(first, self.size).reshape(stacked.shape[1:])

    def apply(self, op: int, a: Ints, b: Ints = ZERO) -> Ints:
        """An operation of one or two operands, recorded only where its result is not already to hand."""
        a, b = np.broadcast_arrays(a, b)
        shape, a, b = a.shape, a.ravel(), b.ravel()
        if op in (k.ADD, k.MUL):
            a, b = np.minimum(a, b), np.maximum(a, b)
        result, left = np.empty(len(a), np.int64), np.ones(len(a), bool)
        for where, slots in _SHORTCUTS[op](a, b) if op in _SHORTCUTS else []:
            np.copyto(result, slots, where=where)
            left &= ~where
        known = (a < 0) & (b < 0)
        if known.any():
            result[known] = self.constant(_FOLD[op](self.constants[~a[known]], self.constants[~b[known]]))
            left &= ~known
        if left.any():
            a, b = a[left], b[left]
            result[left] = self._indices[op].slots((b << 32) + a, lambda new: self.append(op, a[new], b[new]))
        return result.reshape(shape)

    def switch(self, condition: Ints, then: Ints, otherwise: Ints) -> Ints:
        opposite = self.apply(k.EQ, condition, ZERO)
        return self.apply(k.ADD, self.apply(k.KEEP, condition, then), self.apply(k.KEEP, opposite, otherwise))

    def reduce(self, op: int, slots: Ints, axes: tuple[int, ...], empty: float) -> Ints:
        """Combine neighbours, then neighbouring pairs, and so on. The axes are kept, with length 1."""
        for axis in axes:
            rows = np.moveaxis(slots, axis, 0)
            if not len(rows):
                rows = self.constant(np.full((1, *rows.shape[1:]), empty))
            while len(rows) > 1:
                rows = np.concatenate([self.apply(op, rows[:-1:2], rows[1::2]), rows[len(rows) // 2 * 2 :]])
            slots = np.moveaxis(rows, 0, axis)
        return slots

    def accumulate(self, op: int, rows: Ints) -> Ints:
        """Running totals down the first axis, in a number of blocks that grows as the log of its length."""
        result = rows.copy()
        if len(rows) > 1:
            result[1::2] = self.accumulate(op, self.apply(op, rows[:-1:2], rows[1::2]))
            result[2::2] = self.apply(op, result[1:-1:2], rows[2::2])
        return result

    def add_at(self, slots: Ints, positions: Ints, terms: Ints) -> Ints:
        """Add each term at its position in the flattened slots. Positions may repeat."""
        order = positions.argsort(kind="stable")
        positions, terms = positions[order], terms[order]
        while (second := (np.arange(len(positions)) - positions.searchsorted(positions)) % 2 == 1).any():
            at = np.flatnonzero(second)
            terms[at - 1] = self.apply(k.ADD, terms[at - 1], terms[at])
            positions, terms = positions[~second], terms[~second]
        result = slots.flatten()
        result[positions] = self.apply(k.ADD, result[positions], terms)
        return result.reshape(slots.shape)

    def forward_pass(self, table: Ints, plan: Ints, reads: int) -> Ints:
        """The reads of a forward pass. Its table is first copied into consecutive slots."""
        if not reads:
            return np.empty(0, np.int64)
        first = self.append(k.COPY, table).flat[0]
        self.passes.append(ForwardCall(plan, table.shape))
        return self.append(k.PASS, np.full(reads, first), np.array(len(self.passes) - 1))
