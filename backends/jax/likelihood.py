"""The log-likelihood of a block, for each form of entry."""

import jax
import jax.numpy as jnp
from jax.lax import lgamma
from jax.nn import logsumexp

from mrdsl.arrays import Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.work.blocks import Block

from .forward import admissible, code_chances, read, safe_log, weighted_reads
from .functions import product
from .sessions import never_caught


def log_likelihood(layout: Layout, table: Tensor, theta: Tensor, block: Block) -> Tensor:
    reads = code_chances(table, layout.skeleton.structure.chain, block.runs)
    if block.piece_read is None:
        total = weighted_reads(reads, block.runs, block.counts)
    else:
        total = jnp.sum(block.counts * jnp.where(block.counts > 0, _units(reads, block), 0.0))
    if (population := block.population) is not None:
        total += _population_terms(layout, table, theta, reads, block).sum() + population.constant
    if block.caught is not None and block.caught.unseen is not None:
        total += _session_terms(layout, table, theta, block).sum()
    return jnp.where(admissible(table), total, -jnp.inf)


def by_profile(layout: Layout, table: Tensor, theta: Tensor, block: Block, profile: Tensor, profiles: int) -> Tensor:
    """The log-likelihood of each profile, without its constant. The block's units are histories of these profiles."""
    reads = code_chances(table, layout.skeleton.structure.chain, block.runs)
    total = jax.ops.segment_sum(block.counts * _units(reads, block), profile, profiles)
    if block.caught is not None and block.caught.unseen is not None:
        return total + _session_terms(layout, table, theta, block)
    return total if block.population is None else total + _population_terms(layout, table, theta, reads, block)


def _population_terms(layout: Layout, table: Tensor, theta: Tensor, reads: Tensor, block: Block) -> Tensor:
    """By profile: what the animals never seen add."""
    population = block.population
    assert population is not None
    seen, owned = population.seen, population.seen > 0
    log_never, detected = _never_seen(layout, table, reads, block)
    if layout.likelihood == "conditional":
        terms = -seen * jnp.log(detected)
    elif layout.likelihood == "pool":
        spare = population.pool - seen
        terms = spare * jnp.log1p(-jnp.where(spare > 0, detected, 0.0))
    else:
        unseen = jnp.exp(theta[population.unseen])
        # Where nothing can go unseen, the best number is 0; a floor here lets the search find it.
        terms = unseen * jnp.maximum(log_never, -1e4) + _log_rising(unseen + 1, seen)
    return jnp.where(owned, terms, 0.0)


def _session_terms(layout: Layout, table: Tensor, theta: Tensor, block: Block) -> Tensor:
    """By profile, its share of the binomial for the number caught in each session."""
    caught = block.caught
    assert caught is not None and caught.unseen is not None
    possible, unseen = caught.unseen >= 0, jnp.exp(theta[caught.unseen])
    never = jnp.where(possible, never_caught(layout, table, block), 0.5)
    terms = caught.total * jnp.log1p(-never) + unseen * jnp.maximum(safe_log(never), -1e4)
    return caught.share * jnp.where(possible, terms + _log_rising(unseen + 1, caught.total), 0.0).sum(axis=(1, 2))


def log_expected_counts(
    layout: Layout, table: Tensor, theta: Tensor, block: Block, profile: Tensor, seen: Tensor
) -> Tensor:
    """For each history of a block, up to a constant, the log of the number of animals expected to have it.

    `seen` is the number really seen in each group."""
    reads = code_chances(table, layout.skeleton.structure.chain, block.runs)
    units = _units(reads, block)
    if block.population is None or layout.likelihood == "pool":
        return units
    if layout.likelihood == "conditional":
        return units - jnp.log(_never_seen(layout, table, reads, block)[1])[profile]
    return units + jnp.logaddexp(theta[block.population.unseen], jnp.log(seen[block.population.group]))[profile]


def log_probabilities(layout: Layout, table: Tensor, block: Block) -> Tensor:
    """For each history of a block, its log-probability; with entry, that of being real and having it."""
    return _units(code_chances(table, layout.skeleton.structure.chain, block.runs), block)


def _log_rising(x: Tensor, n: Tensor) -> Tensor:
    """log Gamma(x + n) - log Gamma(x). Stirling's series keeps the digits that the difference loses for a large x."""
    large = jnp.maximum(x, 1e5)
    series = (large - 0.5) * jnp.log1p(n / large) + n * (jnp.log(large + n) - 1) - n / (12 * large * (large + n))
    return jnp.where(x < 1e5, lgamma(x + n) - lgamma(x), series)


def _units(reads: Tensor, block: Block) -> Tensor:
    nodes = len(block.log_weights)
    by_node = jax.ops.segment_sum(
        read(reads, block.runs, block.piece_read), block.piece_unit, len(block.counts) * nodes
    )
    return _over_nodes(by_node.reshape(-1, nodes), block)


def _over_nodes(logs: Tensor, block: Block) -> Tensor:
    if logs.shape[1] == 1:
        return logs[:, 0]
    possible = jnp.isfinite(logs).any(axis=1)
    return jnp.where(possible, logsumexp(jnp.where(possible[:, None], logs, 0.0) + block.log_weights, axis=1), -jnp.inf)


def chance_real(layout: Layout, table: Tensor, block: Block) -> Tensor:
    """By profile of the population, which need not be the frame's: the runs of those never seen say which is which."""
    assert block.population is not None
    run = block.runs.read_run[block.population.never_seen]
    count = len(layout.skeleton.structure.columns.entering)
    real = jnp.sum(sum(table[:count]), axis=0) if isinstance(table, list) else table[:, :count].sum(axis=(0, 1))
    return product(real[run if block.runs.profile is None else block.runs.profile[run]], jnp.exp(block.log_weights))


def _never_seen(layout: Layout, table: Tensor, reads: Tensor, block: Block) -> tuple[Tensor, Tensor]:
    """By profile: the log of the chance of being real and never seen, and the chance of being real and seen."""
    assert block.population is not None
    log_never = _over_nodes(read(reads, block.runs, block.population.never_seen), block)
    return log_never, chance_real(layout, table, block) - jnp.exp(log_never)
