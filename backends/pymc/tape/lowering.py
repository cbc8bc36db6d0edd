"""Lowering a PyTensor graph to a tape, by evaluating it on arrays of slot numbers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from mrdsl.arrays import Ints, Tensor

from ..compat import indexer_of
from ..forward_kernel import READS, check_table
from . import kernel as k
from .builder import ONE, Builder
from .scalars import LOGICAL, SCALARS, absolute, negative, truth


class Unsupported(Exception):
    """The graph has an operation that a tape cannot run."""


class Slots(NamedTuple):
    """A value that depends on the inputs. Any other value is held as itself."""

    numbers: Ints


def lower(t: Builder, known: dict[Tensor, Any], outputs: Sequence[Tensor]) -> list[Any]:
    """The value of each output, given those of the `known` variables."""
    values = dict(known)

    def value_of(variable: Tensor) -> Any:
        if variable in values:
            return values[variable]
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value()
        raise ValueError(f"the graph depends on {variable}, which is not among its inputs")

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(known)):
            results = _lower_node(t, node, [value_of(variable) for variable in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                if isinstance(result, Slots) and (result.numbers < 0).all():
                    result = np.asarray(t.constants[~result.numbers]).astype(variable.type.dtype)
                values.setdefault(variable, result)
    return [value_of(variable) for variable in outputs]


def slots_of(t: Builder, value: Any) -> Ints:
    return value.numbers if isinstance(value, Slots) else t.constant(value)


def _lower_node(t: Builder, node: Apply, inputs: list[Any]) -> list[Any]:
    op = node.op
    if hasattr(op, "rng_params"):
        raise Unsupported(f"the random variable {op}")
    if isinstance(op, OpFromGraph):
        return lower(t, dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
    if isinstance(op, CheckAndRaise):
        return [_check(t, node, *inputs)]
    if isinstance(op, Elemwise):
        return _elementwise(t, node, inputs)
    name = type(getattr(op, "core_op", op)).__name__
    if name == "Dot":
        return [_dot(t, node, *inputs)]
    if not any(isinstance(value, Slots) for value in inputs):
        return _perform(node, inputs)
    if isinstance(op, CAReduce):
        return [Slots(_reduction(t, node, inputs[0].numbers))]
    if type(op).__name__ not in _RULES:
        raise Unsupported(str(op))
    result = _RULES[name](t, node, *inputs)
    return [Slots(np.asarray(result, np.int64))]


def _perform(node: Apply, inputs: list[Any]) -> list[Any]:
    if any(isinstance(value, Slots) for value in inputs):
        raise Unsupported(f"{node.op} with an index or a shape that depends on the parameters")
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, inputs, storage)
    except NotImplementedError as error:
        raise Unsupported(str(node.op)) from error
    return [cell[0] for cell in storage]


def _shape(value: Any) -> tuple[int, ...]:
    return np.shape(value.numbers if isinstance(value, Slots) else value)


def _elementwise(t: Builder, node: Apply, inputs: list[Any]) -> list[Any]:
    name, dtype = type(node.op.scalar_op).__name__, np.dtype(node.outputs[0].type.dtype)
    last = inputs[-1]
    if name in ("Second", "Identity", "Cast"):
        shape = np.broadcast_shapes(*map(_shape, inputs))
        if not isinstance(last, Slots):
            return [np.broadcast_to(last, shape).astype(dtype)]
        was = np.dtype(node.inputs[-1].type.dtype)
        if not (np.can_cast(was, dtype) or dtype.kind == "b"):
            raise Unsupported(str(node.op))
        return [Slots(np.broadcast_to(last.numbers if np.can_cast(was, dtype) else truth(t, last.numbers), shape))]
    if not any(isinstance(value, Slots) for value in inputs):
        # NumPy would take the log of a small whole number in half precision.
        return _perform(node, [np.asarray(value, dtype if dtype.kind == "f" else None) for value in inputs])
    rule = SCALARS.get(name) or (LOGICAL.get(name) if dtype.kind == "b" else None)
    if rule is None:
        raise Unsupported(str(node.op))
    result = rule(t, *(slots_of(t, value) for value in inputs))
    return [Slots(truth(t, result) if name == "Add" and dtype.kind == "b" else result)]


def _check(t: Builder, node: Apply, value: Any, *conditions: Any) -> Any:
    """A parameter out of range makes a log density -inf, as in PyMC. Any other failed check gives NaN."""
    holds = ONE
    for condition in conditions:
        holds = t.apply(k.KEEP, slots_of(t, condition), holds)
    if holds == ONE:
        return value
    is_density = getattr(node.op, "can_be_replaced_by_ninf", False)
    if holds < 0 and not is_density:
        raise node.op.exc_type(node.op.msg)
    return Slots(t.switch(holds, slots_of(t, value), t.constant(-math.inf if is_density else math.nan)))


def _dot(t: Builder, node: Apply, left: Any, right: Any) -> Any:
    if not isinstance(left, Slots) and not isinstance(right, Slots):
        return np.asarray(np.matmul(left, right))
    a, b = slots_of(t, left), slots_of(t, right)
    terms = t.apply(k.MUL, np.atleast_2d(a)[..., None], (b[:, None] if b.ndim == 1 else b)[..., None, :, :])
    dropped = (-2, *([-3] if a.ndim == 1 else []), *([-1] if b.ndim == 1 else []))
    return Slots(t.reduce(k.ADD, terms, (-2,), 0.0).squeeze(dropped))


def _axes(node: Apply) -> tuple[int, ...]:
    axis = node.op.axis
    return tuple(range(node.inputs[0].ndim) if axis is None else np.atleast_1d(axis).astype(int))


def _reduction(t: Builder, node: Apply, x: Ints) -> Ints:
    name, axes = type(node.op.scalar_op).__name__, _axes(node)
    if name == "Minimum":
        return negative(t, t.reduce(k.MAX, negative(t, x), axes, -math.inf)).squeeze(axes)
    rules = {"Add": (k.ADD, 0.0), "Mul": (k.MUL, 1.0), "Maximum": (k.MAX, -math.inf)}
    if node.inputs[0].type.dtype == "bool":
        rules |= {"AND": (k.MUL, 1.0), "OR": (k.MAX, 0.0)}
    if name not in rules:
        raise Unsupported(str(node.op))
    return t.reduce(rules[name][0], x, axes, rules[name][1]).squeeze(axes)


def _shifted(t: Builder, node: Apply, x: Slots) -> tuple[Ints, Ints, Ints]:
    """A shift that keeps exponentials in range, x less the shift, and the sum of the exponentials of that."""
    largest = t.reduce(k.MAX, x.numbers, _axes(node), -math.inf)
    shift = t.apply(k.KEEP, t.apply(k.LT, absolute(t, largest), t.constant(math.inf)), largest)
    rest = t.apply(k.SUB, x.numbers, shift)
    return shift, rest, t.reduce(k.ADD, t.apply(k.EXP, rest), _axes(node), 0.0)


def _softmax(t: Builder, node: Apply, x: Slots) -> Ints:
    _, rest, total = _shifted(t, node, x)
    return t.apply(k.DIV, t.apply(k.EXP, rest), total)


def _log_softmax(t: Builder, node: Apply, x: Slots) -> Ints:
    _, rest, total = _shifted(t, node, x)
    return t.apply(k.SUB, rest, t.apply(k.LOG, total))


def _cumulative(t: Builder, node: Apply, x: Slots) -> Ints:
    op, axis = k.ADD if node.op.mode == "add" else k.MUL, node.op.axis
    if axis is None:
        return t.accumulate(op, x.numbers.ravel())
    return np.moveaxis(t.accumulate(op, np.moveaxis(x.numbers, axis, 0)), 0, axis)


def _rearrange(t: Builder, node: Apply, x: Any, *others: Any) -> Ints:
    return _perform(node, [slots_of(t, x), *others])[0]


def _join(t: Builder, node: Apply, *inputs: Any) -> Ints:
    # The parts are its inputs that have axes. Slot numbers would not survive a cast to the type of truth values.
    if node.outputs[0].type.dtype != "float64":
        node = node.op.make_node(*(pt.cast(x, "float64") if x.ndim else x for x in node.inputs))
    return _perform(node, [slots_of(t, value) if _shape(value) else value for value in inputs])[0]


def _update(t: Builder, node: Apply, x: Any, y: Any, *indices: Any) -> Ints:
    """set_subtensor and inc_subtensor, for every kind of index."""
    result = slots_of(t, x).copy()
    chosen = _perform(indexer_of(node), [np.arange(result.size).reshape(result.shape), *indices])[0]
    positions, terms = np.ravel(chosen), np.broadcast_to(slots_of(t, y), np.shape(chosen)).ravel()
    if node.op.set_instead_of_inc:
        result.flat[positions] = terms
    elif getattr(node.op, "ignore_duplicates", False):
        result.flat[positions] = t.apply(k.ADD, result.flat[positions], terms)
    else:
        result = t.add_at(result, positions, terms)
    return result


def _forward_pass(t: Builder, node: Apply, table: Slots, plan: Ints) -> Ints:
    check_table(plan, table.numbers.shape)
    return t.forward_pass(table.numbers, np.ascontiguousarray(plan, np.int64), int(plan[READS]))


_REARRANGING = "DimShuffle Reshape Alloc SpecifyShape Subtensor AdvancedSubtensor AdvancedSubtensor1 Repeat ExtractDiag"
_UNCHANGING = "ScalarFromTensor TensorFromScalar ViewOp DeepCopyOp"

# By the name of the Op's class, since the two versions of PyTensor do not have the same ones.
_RULES: dict[str, Any] = {
    **dict.fromkeys(_REARRANGING.split(), _rearrange),
    **dict.fromkeys(_UNCHANGING.split(), lambda t, node, x: x.numbers),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _update),
    "Shape": lambda t, node, x: t.constant(x.numbers.shape),
    "Shape_i": lambda t, node, x: t.constant(x.numbers.shape[node.op.i]),
    "MakeVector": lambda t, node, *items: np.array([slots_of(t, item) for item in items]),
    "Join": _join,
    "CumOp": _cumulative,
    "Softmax": _softmax,
    "LogSoftmax": _log_softmax,
    "ForwardPass": _forward_pass,
}
