"""A generated module and a problem, as compiled functions of theta."""

from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import needs_census
from mrdsl.bind.layout import Layout, digest
from mrdsl.bind.problem import Problem
from mrdsl.bind.work import blocks
from mrdsl.bind.work.blocks import Block
from mrdsl.bind.work.marray import m_array
from mrdsl.inference.intercepts import FarIntercepts, far_intercepts
from mrdsl.language.ir.derived import tallies

from . import census, likelihood
from .compiling import Compiled
from .packing import pack, padded, populations, with_own_profiles, without_ones
from .reporting import Reporter
from .runs import read_once
from .sessions import SessionTotals, session_totals
from .slopes import Slopes, batch_width, in_threads

_BLOCK_WORK = 1_500_000  # runs x occasions x edges x directions in one call: small enough to stay in cache


def structure_key(module: ModuleType, layout: Layout) -> tuple[str, ...]:
    """What a traced likelihood takes from anywhere but its arguments."""
    if "structure" not in layout.memo:
        structure = layout.skeleton.structure
        widths = [len(slots) for slots in structure.slots]
        counted = layout.counting and (layout.counting.missed, layout.covariates.time.closings)
        layout.memo["structure"] = digest([structure.chain, list(vars(structure.columns).values()), widths, counted])
    return module.__name__, layout.memo["structure"], layout.likelihood


class Program:
    accuracy = 1e-12

    def __init__(self, module: ModuleType, problem: Problem) -> None:
        self.module, self.problem, self.layout = module, problem, problem.layout
        self.size = len(self.layout.roles)
        self._directions = batch_width(self.size)
        chain = self.layout.skeleton.structure.chain
        edges = sum(len(edges.source) for edges in (chain.look, *chain.moves))
        self.most_runs = max(512, _BLOCK_WORK // (self.layout.occasions * edges * self._directions))
        self._key = structure_key(module, self.layout)
        self.memo: dict[str, Any] = {}  # what the searches of one fit share

    @cached_property
    def _parts(self) -> list[Block]:
        return blocks.split(blocks.shuffled(self.problem), self.most_runs)

    @cached_property
    def blocks(self) -> list[Any]:
        if (block := m_array(self.problem)) is not None:
            return [block._replace(frame=without_ones(block.frame))]
        parts = blocks.by_runs(self._parts[0], self.most_runs) if len(self._parts) == 1 else self._parts
        return list(map(with_own_profiles, padded(read_once(parts))))

    def whole(self) -> Any:
        """All of the likelihood as one block."""
        return with_own_profiles(read_once([blocks.whole(self.problem)._replace(lost=None)])[0])

    def census_blocks(self) -> list[Any]:
        if self.layout.counting:
            unused = dict.fromkeys(("runs", "piece_read", "piece_unit", "counts"))
            return [block._replace(**unused) for block in self._parts]  # type: ignore[arg-type]
        not_yet = len(self.layout.skeleton.structure.chain.base) - 1
        return populations(self._parts, not_yet)

    @staticmethod
    def totals(layout: Layout, *given: Any) -> census.Totals | SessionTotals:
        return (session_totals if layout.counting else census.totals)(layout, *given)

    @cached_property
    def work(self) -> int:
        """A rough measure of the cost of a Hessian."""
        block = self.blocks[0]
        return (
            len(self.blocks) * block.runs.codes.size * len(self.layout.skeleton.structure.chain.look_code) * self.size
        )

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.module, self.layout, self._key, self.blocks, self.work)

    @property
    def is_large(self) -> bool:
        return self.slopes.large

    def value(self, theta: Floats) -> float:
        return self.slopes.value_and_gradient(theta)[0]

    @cached_property
    def report(self) -> Reporter:
        """Where nothing is counted the data have no part in it, and it is kept with the layout."""
        memo, name = self.layout.memo, ("report", self.module.__name__)
        if name in memo:
            return memo[name]
        counted = self.census_blocks() if needs_census(self.layout) else []
        reporter = Reporter(self.module, self.problem, self._key, counted, self.totals)
        if not counted and not tallies(self.layout.graph):
            memo[name] = reporter
        return reporter

    def prepare(self) -> None:
        """Start on the compiled code that a fit needs after its first call."""
        self.slopes.prepare()
        self.report.prepare()

    def log_probabilities(self, theta: Floats) -> Floats:
        """Of each of the problem's histories."""
        layout, module, found = self.layout, self.module, []
        parts = blocks.split(self.problem, 8 * self.most_runs, by_history=True)
        for part, block in zip(parts, padded(parts), strict=True):
            packing, *vectors = pack(block)

            def function(theta: Tensor, *vectors: Tensor, packing: Any = packing) -> Tensor:
                block = packing.unpack(*vectors)
                return likelihood.log_probabilities(layout, module.table(theta, block.frame, layout), block)

            found.append(
                Compiled((*self._key, "histories", packing), function, 30 * len(vectors[1]))(theta, *vectors)[
                    : len(part.counts)
                ]
            )
        return np.concatenate(found)

    @property
    def intercepts(self) -> FarIntercepts:
        if "intercepts" not in self.layout.memo:
            self.layout.memo["intercepts"] = far_intercepts(self.layout, list_rows(self.problem, self.module.derived))
        return self.layout.memo["intercepts"]

    def row_jacobian(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        return self.report(theta)[:3]

    def _log_counts(self, theta: Tensor, block: Block, profile: Tensor, seen: Tensor) -> Tensor:
        table = self.module.table(theta, block.frame, self.layout)
        return likelihood.log_expected_counts(self.layout, table, theta, block, profile, seen)

    def count_jacobian(self, probes: Problem, theta: Floats) -> Floats:
        profile = probes.histories.profile
        block = blocks.whole(probes, by_history=True, cutting=False)
        # Room for the most runs that there can be, so that every batch of probes shares the compiled code.
        block = padded([block], (len(profile) + len(probes.profiles)) * len(block.log_weights))[0]
        block = block._replace(counts=block.counts[: len(profile)])
        packing, *vectors = pack((block, profile - profile[0], self.problem.seen_by_group))

        def logs(theta: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor]:
            found = self._log_counts(theta, *packing.unpack(*vectors))
            return found, found

        def function(theta: Tensor, directions: Tensor, *vectors: Tensor) -> Tensor:
            along = jax.vmap(lambda d: jax.jvp(lambda x: logs(x, *vectors), (theta,), (d,), has_aux=True)[1:])
            slopes, found = along(directions)
            return jnp.where(jnp.isfinite(found), slopes, 0.0)

        compiled = Compiled((*self._key, "counts", packing), function, len(vectors[1]) * self.size)
        width = self._directions
        batches = [compiled(theta, np.eye(width, self.size, start), *vectors) for start in range(0, self.size, width)]
        return np.concatenate(batches)[: self.size].T

    def mixed_jacobian(self, probes: Problem, theta: Floats, rows: int) -> Floats:
        profile = probes.histories.profile
        block = padded([blocks.whole(probes, by_history=True)])[0]
        block, rng = block._replace(counts=block.counts[: len(profile)]), np.random.default_rng(len(profile))
        row, weight = rng.permutation(len(profile)) % rows, rng.uniform(0.5, 1.5, len(profile))
        packing, *vectors = pack((block, profile - profile[0], self.problem.seen_by_group, row, weight))

        def function(theta: Tensor, wanted: Tensor, *vectors: Tensor) -> Tensor:
            block, profile, seen, row, weight = packing.unpack(*vectors)
            found, backward = jax.vjp(lambda x: self._log_counts(x, block, profile, seen), theta)
            return jax.lax.map(
                lambda own: backward(jnp.where((row == own) & jnp.isfinite(found), weight, 0.0))[0], wanted
            )

        compiled = Compiled((*self._key, "mixed counts", packing), function, 1e6)
        found = np.empty((rows, self.size))

        def fill(start: int) -> None:
            batch = compiled(theta, start + np.arange(16), *vectors)
            found[start : start + 16] = np.nan_to_num(batch, posinf=0, neginf=0)[: rows - start]

        in_threads(fill, range(0, rows, 16))
        return found
