"""Random effects on one lasting group of the animal, integrated out by adaptive Gauss-Hermite quadrature.

Laplace's approximation is this with one node, and it shrinks the standard deviation where groups are small. The groups
are independent, so one evaluation of the likelihood gives a node of every group.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.work import blocks

from . import likelihood
from .compiling import Compiled
from .large import Large
from .newton import Minimum
from .objective import Direct, Laplace
from .packing import pack, without_ones
from .program import Program, structure_key

_NODES = {1: 21, 2: 11, 3: 7}  # along each dimension, by the number of effects


def objective_of(program: Program, theta: Floats, known: list[Minimum] | None = None) -> Direct:
    """`known` gathers the ends of the starts of one search."""
    if program.is_large:
        return Large(program, theta, [] if known is None else known)
    if not program.layout.places(Role.DEVIATE).size:
        return Direct(program, theta)
    group = _only_group(program.layout)
    return Laplace(program, theta) if group is None else Quadrature(program, theta, group)


def _only_group(layout: Layout) -> list[str] | None:
    """The columns of all the random effects, if each animal is in one of their levels and no tie joins two levels."""
    effects, needs = [own for own in layout.deviates.values() if own.places], layout.skeleton.needs
    group = effects[0].axes
    lasting = group <= layout.classes.classes.keys() - layout.covariates.varying
    tied = any(pick.axis in group for name in layout.designs for pick, _ in needs.picks(name))
    alone = {own.axes for own in effects} == {group} and len(effects) in _NODES
    return sorted(group) if alone and lasting and not tied and not needs.shares else None


def _places(layout: Layout, group: list[str]) -> tuple[Ints, Ints]:
    """By (level, effect), the place of each deviate in theta, or one past the end where a level has no such effect; and
    the level of each class."""
    points = np.stack([layout.classes.classes[axis][:, 0] for axis in group], axis=1)
    levels, level_of_class = np.unique(points, axis=0, return_inverse=True)
    labels = [tuple(layout.covariates.levels[axis][i] for axis, i in zip(group, own, strict=True)) for own in levels]
    effects = [own.places for own in layout.deviates.values() if own.places]
    return np.array(
        [[own.get(label, len(layout.roles)) for own in effects] for label in labels]
    ), level_of_class.ravel()


class Quadrature(Laplace):
    """The nodes are placed anew at each point, and then held still while derivatives are taken."""

    method = "adaptive Gauss-Hermite quadrature"

    def __init__(self, program: Program, theta: Floats, group: list[str]) -> None:
        super().__init__(program, theta)
        layout, problem, module, free = program.layout, program.problem, program.module, self.free
        self._places, level_of_class = _places(layout, group)
        levels, effects = self._places.shape
        line, weights = np.polynomial.hermite_e.hermegauss(_NODES[effects])
        self._nodes = np.array(list(itertools.product(line, repeat=effects)))
        self._log_weights = np.log(list(itertools.product(weights / weights.sum(), repeat=effects))).sum(axis=1)
        block = blocks.whole(problem, by_history=True)
        block = block._replace(frame=without_ones(block.frame), lost=None)
        level_of_profile = level_of_class[problem.profiles.class_of]
        packing, *self._vectors = pack((block, problem.histories.profile, level_of_profile, self._places))

        def marginal(theta: Tensor, deviates: Tensor, log_weights: Tensor, *vectors: Tensor) -> Tensor:
            """`deviates` is (node, level, effect), and `log_weights` is (node, level)."""
            block, profile, level, places = packing.unpack(*vectors)

            def by_level(own: Tensor) -> Tensor:
                at_node = theta.at[places].set(own, mode="drop")
                table = module.table(at_node, block.frame, layout)
                terms = likelihood.by_profile(layout, table, at_node, block, profile, len(level))
                return jax.ops.segment_sum(terms, level, levels)

            return jax.nn.logsumexp(jax.lax.map(by_level, deviates) + log_weights, axis=0).sum()

        def derivatives(theta: Tensor, directions: Tensor, *given: Tensor) -> Tensor:
            def along(direction: Tensor) -> Tensor:
                slope = jax.value_and_grad(lambda x: marginal(x, *given))
                (value, gradient), (_, product) = jax.jvp(slope, (theta,), (direction,))
                return jnp.concatenate([value[None], directions @ gradient, directions @ product])

            return jax.lax.map(along, directions)

        self._directions = np.eye(len(layout.roles))[free]
        key = (structure_key(module, layout), "quadrature", packing)
        self._derivatives = Compiled(key, derivatives, 1e6 + program.work)

    def _adapted(self, theta: Floats) -> tuple[Floats, Floats]:
        """The nodes of each level, around its mode and as wide as its curvature says, and their log weights."""
        size, places = len(theta), self._places
        curvature = np.eye(size + 1)
        curvature[np.ix_(self.deviates, self.deviates)] = self._of_deviates(theta)[2]
        own = curvature[places[:, :, None], places[:, None, :]]
        own = np.where((places == size)[:, :, None], np.eye(places.shape[1]), own)
        roots = np.linalg.cholesky(np.linalg.inv(own))
        deviates = np.append(theta, 0)[places] + np.einsum("lef,nf->nle", roots, self._nodes)
        # The rule integrates against a standard normal at the nodes, and the effects are one at the deviates.
        change = ((self._nodes**2).sum(axis=1)[:, None] - (deviates**2).sum(axis=2)) / 2
        return deviates, self._log_weights[:, None] + change + np.linalg.slogdet(roots)[1]

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        theta, size = self.whole(point), len(point)
        if not np.isfinite(theta).all():
            return np.inf, np.zeros(size), np.zeros((size, size))
        found = -self._derivatives(theta, self._directions, *self._adapted(theta), *self._vectors)
        return found[0, 0] - self.program.problem.constant, found[0, 1 : 1 + size], found[:, 1 + size :]

    def information(self, point: Floats, hessian: Floats) -> Floats:
        return (hessian + hessian.T) / 2
