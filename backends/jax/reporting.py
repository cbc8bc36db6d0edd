"""The rows of a result and their gradients, as a compiled call."""

from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.derive.rows import count_sightings, row_values
from mrdsl.bind.derive.scope import Estimands
from mrdsl.bind.problem import Problem

from .census import Totals
from .compiling import Compiled
from .functions import FOR_DERIVED
from .packing import pack, without_ones
from .sessions import SessionTotals

_AT_ONCE = 1000  # entries of theta


class RowValues(NamedTuple):
    values: Floats  # by row of the result
    gradients: Floats
    sampling: Floats  # its variance from the number seen being random
    present: Floats  # by group, the animals that could ever have been seen


class Reporter:
    """Animals are counted by `count` in each of `blocks`, if there are any."""

    def __init__(
        self,
        module: ModuleType,
        problem: Problem,
        key: Hashable,
        blocks: Sequence[Any],
        count: Callable[..., Totals | SessionTotals],
    ) -> None:
        layout, size = problem.layout, len(problem.layout.roles)
        to_user = {name: None if design.is_as_written else design.to_user for name, design in layout.designs.items()}
        packing, floats, ints = pack((without_ones(layout.rows_frame), to_user, count_sightings(problem)))
        counted = [pack(block) for block in blocks]
        block_packing = counted[0][0] if counted else None

        def rows(point: Tensor, *vectors: Tensor) -> tuple[Tensor, Any]:
            theta, excess = point[:size], point[size:]
            frame, to_user, sightings = packing.unpack(*vectors[:2])
            numbers, variance = None, jnp.zeros(2 * len(excess))
            if block_packing:

                def of_block(packed: tuple[Tensor, ...]) -> Totals | SessionTotals:
                    block = block_packing.unpack(*packed)
                    return count(layout, module.table(theta, block.frame, layout), theta, excess, block)

                totals = jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(of_block, vectors[2:]))
                numbers, variance = totals.census(layout), jnp.r_[totals.relative_variance(), totals.ever_seeable()]
            values = {name: value[None] for name, value in module.parameters(theta, frame).items()}
            scope = Estimands(layout, jnp, FOR_DERIVED, values, theta[None], to_user, sightings, numbers)
            found = row_values(scope, module.derived)[0]
            return found, (found, variance)

        def function(*arguments: Tensor) -> Tensor:
            if size <= _AT_ONCE:
                jacobian, (found, variance) = jax.jacfwd(rows, has_aux=True)(*arguments)
                return jnp.concatenate([variance, found, jacobian.T.ravel()])
            # A few directions at a time, or each step would hold an array as large as the whole Jacobian.
            point, entries = arguments[0], jnp.arange(len(arguments[0]))
            _, along, (found, variance) = jax.linearize(lambda x: rows(x, *arguments[1:]), point, has_aux=True)
            columns = jax.lax.map(lambda entry: along(1.0 * (entries == entry)), entries, batch_size=16)
            return jnp.concatenate([variance, found, columns.ravel()])

        self._vectors = (floats, ints, *(np.stack([block[i] for block in counted]) for i in (1, 2) if counted))
        work = 30 * sum(vector.size for vector in self._vectors) * size
        self._function = Compiled((key, "report", layout.fingerprint, packing, block_packing), function, work)
        # Each number seen that is random: a group's, or a group's in one session.
        groups = layout.counting.possible.size if layout.counting else layout.group_count
        self._size, self._groups, self._rows = size, groups if counted else 1, rows

    def traced(self, theta: Tensor) -> Tensor:
        """The values alone, for a caller that is itself being traced."""
        return self._rows(jnp.concatenate([theta, jnp.zeros(self._groups)]), *map(jnp.asarray, self._vectors))[0]

    def prepare(self) -> None:
        self._function.prepare(np.zeros(self._size + self._groups), *self._vectors)

    def __call__(self, theta: Floats) -> RowValues:
        size, groups = self._size, self._groups
        result = self._function(np.concatenate([theta, np.zeros(groups)]), *self._vectors)
        table = result[2 * groups :].reshape(1 + size + groups, -1).T
        sampling = table[:, 1 + size :] ** 2 @ result[:groups]
        return RowValues(table[:, 0], table[:, 1 : 1 + size], sampling, result[groups : 2 * groups])
