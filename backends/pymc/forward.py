"""The forward pass as one PyTensor Op, so that a model's graph does not grow with its occasions."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.structure.chain import Chain, Runs

from .compat import Op
from .forward_kernel import READS, WORK, check_table, make_plan, sweep_runs


def read_log_probabilities(table: Tensor, chain: Chain, runs: Runs) -> Tensor:
    """The log probability of each read, from a table of weights with axes (profile, occasion, column).

    An impossible read is exactly -inf, and adds nothing to the gradient.
    """
    table = pt.as_tensor_variable(table).astype("float64")
    if table.ndim != 3:
        raise ValueError("the table of weights must have axes (profile, occasion, column)")
    plan = pt.constant(make_plan(chain, runs), name="plan")
    plan.tag.made_from = chain, runs  # for portable.py
    return ForwardPass()(table, plan)


class ForwardPass(Op):
    """(table, plan) -> the log probability of each read."""

    __props__ = ()

    def make_node(self, table: Tensor, plan: Tensor) -> Apply:
        return Apply(self, [table, plan], [pt.tensor(dtype="float64", shape=(int(plan.data[READS]),))])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = _sweeper(check_table)(inputs[0], inputs[1], np.empty(0))[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        return [Adjoint()(*inputs, cotangents[0].astype("float64")), DisconnectedType()()]


class Adjoint(Op):
    """(table, plan, the gradient for each read) -> the gradient for the table."""

    __props__ = ()

    def make_node(self, table: Tensor, plan: Tensor, upstream: Tensor) -> Apply:
        return Apply(self, [table, plan, pt.specify_shape(upstream, int(plan.data[READS]))], [table.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = _sweeper(check_table)(*inputs)[1]


def _sweeper(check: Callable[..., None]) -> Callable[[Floats, Ints, Floats], tuple[Floats, Floats]]:
    """A function, fit for Python and for numba, that gives the reads and, for an `upstream`, the gradient."""
    run = sweep_runs().call

    def sweep(table: Floats, plan: Ints, upstream: Floats) -> tuple[Floats, Floats]:
        check(plan, table.shape)
        weights, steps, pull = np.ascontiguousarray(table), np.ascontiguousarray(plan), np.ascontiguousarray(upstream)
        reads, gradient, work = np.empty(plan[READS]), np.zeros(table.shape), np.empty(plan[WORK])
        columns = table.shape[2]
        run(
            steps.ctypes, columns, weights.ctypes, reads.ctypes, pull.ctypes, gradient.ctypes, work.ctypes, 1, len(pull)
        )
        return reads, gradient

    return sweep


@numba_funcify.register(ForwardPass)
def _numba_forward_pass(op: ForwardPass, **_: Any) -> Any:
    sweep = numba.njit(_sweeper(numba.njit(check_table)))
    return numba.njit(lambda table, plan: sweep(table, plan, np.empty(0))[0])


@numba_funcify.register(Adjoint)
def _numba_adjoint(op: Adjoint, **_: Any) -> Any:
    sweep = numba.njit(_sweeper(numba.njit(check_table)))
    return numba.njit(lambda table, plan, upstream: sweep(table, plan, upstream)[1])
