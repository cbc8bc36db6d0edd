"""All that differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

import dataclasses
from collections.abc import Callable
from typing import Any

from pytensor.graph import op
from pytensor.tensor import subtensor

from mrdsl.arrays import Floats, Tensor


class Op(op.Op):
    """An Op that gives its gradient by `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(op.Op, "pullback"):

        def L_op(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
            if hasattr(self, "pullback"):
                return self.pullback(inputs, outputs, cotangents)
            return super().L_op(inputs, outputs, cotangents)


def indexer_of(update: Any) -> Any:
    """The node that reads the elements which a set_subtensor or inc_subtensor node writes."""
    kind = getattr(subtensor, type(update.op).__name__.replace("Inc", ""))
    reader = kind(update.op.idx_list) if "idx_list" in kind.__props__ else kind()
    return reader.make_node(update.inputs[0], *update.inputs[2:])


def nutpie_model(size: int, density: Any, record: Any, memory: Any, start: Callable[[int], Floats]) -> Any:
    """A model for nutpie, from two C functions and the array that they are given. Its one variable is "point"."""
    from nutpie.compile_pymc import CompiledPyMCModel

    unused = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    given = {
        "compiled_logp_func": density,
        "compiled_expand_func": record,
        "initial_point_func": start,
        "user_data": memory,
        "n_expanded": size,
        "_n_dim": size,
        "shape_info": (["point"], [slice(0, size)], [(size,)]),
    }
    return CompiledPyMCModel(**(unused | given))
