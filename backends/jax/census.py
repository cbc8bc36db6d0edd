"""Expected numbers of animals in each state, and moving between states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Tensor
from mrdsl.bind.derive.scope import Census, ever_sets, membership
from mrdsl.bind.layout import Layout
from mrdsl.bind.work.blocks import Block
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.language.ir.expressions import Number

from .edges import step
from .forward import as_array, code_chances, read
from .likelihood import chance_real


class Totals(NamedTuple):
    """By group. Those of several blocks add up."""

    flows: Tensor
    ever: Tensor
    seen: Tensor
    real: Tensor  # the sum over the animals seen of the chance of being real
    present: Tensor  # of 1 / p*
    seeable: Tensor  # the same, for those that are ever in a state in which they could be seen,
    variance: Tensor  # and its sampling variance

    def census(self, layout: Layout) -> Census:
        return Census(
            self.flows[None], self.ever[None], (self.real / self.seen)[None], (self.seen / self.present)[None]
        )

    def relative_variance(self) -> Tensor:
        return self.variance / self.seeable**2

    def ever_seeable(self) -> Tensor:
        return self.ever[:, 0]


def totals(layout: Layout, table: Tensor, theta: Tensor, excess: Tensor, block: Block) -> Totals:
    """`excess`, 0 for each group, stands for the chance part of the number seen: its derivative carries that error."""
    population, chain = block.population, layout.skeleton.structure.chain
    assert population is not None
    weights, seen = jnp.exp(block.log_weights), population.seen
    real = chance_real(layout, table, block)
    detected = real - jnp.exp(read(code_chances(table, chain, block.runs), block.runs)).reshape(len(seen), -1) @ weights
    if layout.likelihood == "full":
        members = (seen + jnp.exp(theta[population.unseen])) * (seen > 0)
    else:
        members = seen / detected * (1 + excess[population.group])
    flows, ever = _follow(layout, as_array(table, block.frame), (members[:, None] * weights).ravel(), block)
    p_star = detected / real
    if isinstance(layout.graph.entry.inclusion, Number):
        # Members that wait in a state of their own are no part of the population, and the error must not count them.
        p_star = jnp.where(seen > 0, seen, 1.0) / jnp.where(seen > 0, ever[:, 0], 1.0)
    variance = seen * (1 - p_star) / p_star**2 * (layout.likelihood != "full")
    by_profile = Totals(flows, ever, seen, seen * real, seen * real / detected, seen / p_star, variance)
    return Totals(*(jax.ops.segment_sum(x, population.group, layout.group_count) for x in by_profile))


def _follow(layout: Layout, table: Tensor, members: Tensor, block: Block) -> tuple[Tensor, Tensor]:
    """By profile, the flows and the numbers ever in each set.

    Mass has the axes (state, channel, profile and node). The first channels split the animals by their state on the
    occasion before; each of the others holds those that have not yet been in one of the sets."""
    assert block.population is not None
    graph, chain, nodes = layout.graph, layout.skeleton.structure.chain, len(block.log_weights)
    bases = len(graph.states) + 1
    is_base = (chain.base[:, None] % bases == np.arange(bases)).astype(float)
    inside = is_base[:, :-1] @ membership(graph, ever_sets(graph)).T
    outside = np.hstack([np.ones_like(is_base), 1 - inside])[:, :, None]

    def begin(mass: Tensor) -> Tensor:
        channels = np.r_[np.arange(bases) == bases - 1, np.ones(inside.shape[1])]
        return (is_base[:, -1:] * channels)[:, :, None] * mass

    def look(mass: Tensor, weights: Tensor, open_: Tensor) -> tuple[Tensor, Tensor]:
        """The mass after the look, and how much was in each set for the first time."""
        relabelled = jnp.concatenate([is_base[:, :, None] * mass[:, :bases].sum(1, keepdims=True), mass[:, bases:]], 1)
        after = step(relabelled * outside, chain.look, weights, open_[:, None])
        newly = (inside[:, :, None] * (mass + after)[:, bases:]).sum(axis=0)
        return after * outside, newly

    def move(mass: Tensor, weights: Tensor) -> Tensor:
        for edges in chain.moves:
            mass = step(mass, edges, weights)
        return mass

    lost = block.lost
    if lost is not None:
        lost_at = (lost.profile[:, None] * nodes + jnp.arange(nodes)).ravel()

    def occasion(carry: tuple[Tensor, Tensor], now: tuple[Tensor, ...]) -> tuple[tuple[Tensor, Tensor], tuple]:
        (mass, leaving), (time, weights, codes) = carry, now
        assert chain.entry is not None
        mass = step(mass, chain.entry, weights)
        flows = jnp.einsum("sap,sb->pab", mass[:, :bases], is_base[:, :-1])
        skipping = (chain.look_code == NOT_LOOKED_FOR)[:, None]
        mass, newly = look(mass, weights, jnp.where(codes == NOT_LOOKED_FOR, skipping, chain.outcomes[:, None]))
        if lost is not None:
            own, open_ = weights[:, lost_at], chain.look_code[:, None] == jnp.repeat(lost.codes[:, time], nodes)
            leaving, _ = look(step(leaving, chain.entry, own), own, open_)
            total = jnp.repeat(leaving[:, :bases].sum(axis=(0, 1)).reshape(-1, nodes).sum(axis=1), nodes)
            leaving /= jnp.where(total > 0, total, 1.0)
            mass = mass.at[:, :, lost_at].add(-leaving * jnp.repeat(lost.counts * (lost.end == time), nodes))
            leaving = move(leaving, own)
        return (move(mass, weights), leaving), (flows, newly)

    leaving = jnp.zeros(()) if lost is None else begin(jnp.tile(jnp.exp(block.log_weights), len(lost.counts)))
    codes = jnp.repeat(block.population.never_seen_codes, nodes, axis=0).T
    _, (flows, newly) = jax.lax.scan(occasion, (begin(members), leaving), (jnp.arange(len(table)), table, codes))
    flows, ever = flows.transpose(1, 0, 2, 3), newly.sum(axis=0).T
    return flows.reshape(-1, nodes, *flows.shape[1:]).sum(axis=1), ever.reshape(-1, nodes, ever.shape[1]).sum(axis=1)
