"""A generated module and a problem, as functions of many values of theta at once."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.derive.expected import expected_census
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import needs_census, numpy_scope, row_values
from mrdsl.bind.derive.scope import Census
from mrdsl.bind.derive.sessions import expected_in_sessions
from mrdsl.bind.flocks.expected import expected_numbers, flock_flows, pools_of
from mrdsl.bind.flocks.grid import Flock, flocks_of
from mrdsl.bind.flocks.lattice import flock_block
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.sizes import SizePrior
from mrdsl.bind.work import blocks
from mrdsl.inference.intercepts import FarIntercepts, far_intercepts

from . import lattice, likelihood, sizes
from .tape.fallback import function_of

_STEP = 1e-5  # of a central difference
_AT_ONCE = 4_000_000  # numbers in a batch of draws


class Graphs:
    accuracy = 1e-9  # of the central differences by which the rank is found

    def __init__(self, module: ModuleType, problem: Problem) -> None:
        self.module, self.problem, self.layout = module, problem, problem.layout
        self.size, self.coupled = len(self.layout.roles), problem.flock_of_row is not None
        self.theta = pt.tensor("theta", dtype="float64", shape=(self.size,))

    def function(self, *outputs: Tensor) -> Any:
        return function_of([self.theta], [(self.size,)], list(outputs))

    def batches(self, draws: int) -> list[slice]:
        """Few enough draws at a time that their tables and flows fit in memory."""
        problem, states = self.problem, len(self.layout.skeleton.structure.chain.base)
        rows = (len(problem.profiles) + problem.histories.lost.sum()) * len(problem.nodes[1])
        each = rows * self.layout.occasions * states * (len(self.layout.graph.states) + 4)
        size = max(1, _AT_ONCE // (each + len(problem.histories.counts) * len(problem.nodes[1])))
        return [slice(start, start + size) for start in range(0, draws, size)]

    @cached_property
    def block(self) -> Any:
        return flock_block(self.problem, flocks_of(self.problem)) if self.coupled else blocks.whole(self.problem)

    @cached_property
    def size_priors(self) -> list[SizePrior]:
        return sizes.priors_of(self.layout, self.block)

    @cached_property
    def marginal(self) -> Any:
        """The log-likelihood that is sampled: summed over N where N is a parameter."""
        return self.function(self.module.log_likelihood(self.theta, self.block, self.layout))

    @cached_property
    def published(self) -> Any:
        """The log-likelihood that maximum likelihood maximises."""
        return self.function(self.module.log_likelihood(self.theta, self.block, self.layout, sum_out_size=False))

    def _terms(self, problem: Problem, by_history: bool) -> tuple[Tensor, likelihood.Terms]:
        block = blocks.whole(problem, by_history)
        table = self.module.table(self.theta, block.frame, self.layout)
        return table, likelihood.terms(self.layout, table, block)

    @cached_property
    def population(self) -> Any:
        """Gives the table, then as in Terms: never_by_node, real, seen and, with quadrature, by_node."""
        mixed = len(self.problem.nodes[1]) > 1
        table, terms = self._terms(self.problem, mixed)
        return self.function(table, terms.never_by_node, terms.real, terms.seen, *[terms.by_node] * mixed)

    @cached_property
    def by_profile(self) -> tuple[Frame, Any]:
        """The frame of the data's profiles, and a function that gives its table."""
        frame = self.layout.frame(self.problem.profiles)
        return frame, self.function(self.module.table(self.theta, frame, self.layout))

    def log_probabilities(self, thetas: Floats) -> Floats:
        """(draw, history): with entry, of being real and having it."""
        return self.function(self._terms(self.problem, True)[1].units).evaluate(thetas)[0]

    def pointwise(self, thetas: Floats) -> Floats:
        """(draw, history): given the first sighting, or given that the animal was seen. With share(...), by flock."""
        if self.coupled:
            return self.flock_log_probabilities(flocks_of(self.problem), thetas)
        terms = self._terms(self.problem, True)[1]
        logs = terms.units if terms.seen is None else terms.units - pt.log(terms.seen)[self.problem.histories.profile]
        return self.function(logs).evaluate(thetas)[0]

    def flock_log_probabilities(self, flocks: Sequence[Flock], thetas: Floats) -> Floats:
        block = flock_block(self.problem, flocks)
        table = self.module.table(self.theta, block.frame, self.layout)
        return self.function(lattice.by_flock(self.layout, table, block)).evaluate(thetas)[0]

    @cached_property
    def _parameters(self) -> Any:
        return self.function(*self.module.parameters(self.theta, self.layout.rows_frame).values())

    def values(self, thetas: Floats) -> dict[str, Floats]:
        """Each parameter by (draw, reported profile, occasion, slot)."""
        return dict(zip(self.layout.designs, self._parameters.evaluate(thetas), strict=True))

    def rows(self, thetas: Floats, census: Census | None, expectation: Census | None = None) -> Floats:
        return row_values(
            numpy_scope(self.problem, self.values(thetas), thetas, census, expectation), self.module.derived
        )

    @cached_property
    def _flock_rates(self) -> tuple[Any, Any]:
        pools = pools_of(self.problem)
        table = self.module.table(self.theta, pools.frame, self.layout)
        return pools, self.function(lattice.rates_of(table, pools.selection))

    def expected_flocks(self, thetas: Floats) -> Census:
        pools, rates = self._flock_rates
        numbers = [expected_numbers(np, rates.evaluate(theta[None])[0][0], pools) for theta in thetas]
        entered, dead = map(np.array, zip(*numbers, strict=True))
        inclusion = entered[:, :, -1] / pools.size
        return Census(*flock_flows(np, self.layout, entered, dead), inclusion, inclusion * np.nan)

    def _expected(self, thetas: Floats) -> Census:
        if self.coupled:
            return self.expected_flocks(thetas)
        problem = self.problem
        if self.layout.counting:
            frame, table = self.by_profile
            return expected_in_sessions(problem, table.evaluate(thetas)[0], frame, thetas)
        table, _, real, seen, *_ = self.population.evaluate(thetas)
        members = problem.seen / seen
        if self.layout.likelihood == "full":
            members = problem.seen + np.exp(thetas[:, self.layout.places(Role.UNSEEN)[problem.group]])
        return expected_census(problem, table, real, seen, members)

    def expected_rows(self, thetas: Floats) -> Floats:
        """With counts at their expectations, as maximum likelihood gives them."""
        parts = (thetas[batch] for batch in self.batches(len(thetas)))
        return np.concatenate(
            [self.rows(part, self._expected(part) if needs_census(self.layout) else None) for part in parts]
        )

    def _around(self, theta: Floats) -> Floats:
        return theta + _STEP * np.concatenate([np.eye(self.size), -np.eye(self.size)])

    def _differences(self, values: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            change = values[: self.size] - values[self.size :]
            return np.where(abs(change) > 1e-14 * abs(values[: self.size]), change, 0).T / (2 * _STEP)

    def count_jacobian(self, probes: Problem, theta: Floats) -> Floats:
        terms, profile = self._terms(probes, True)[1], probes.histories.profile
        logs = terms.units
        if self.layout.likelihood == "conditional":
            logs = logs - pt.log(terms.seen)[profile - profile[0]]
        elif self.layout.likelihood == "full":
            size = self.problem.seen_by_group + pt.exp(self.theta[self.layout.places(Role.UNSEEN)])
            logs = logs + pt.log(size)[probes.group[profile]]
        return self._differences(self.function(logs).evaluate(self._around(theta))[0])

    @cached_property
    def intercepts(self) -> FarIntercepts:
        return far_intercepts(self.layout, list_rows(self.problem, self.module.derived))

    def row_jacobian(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        values = self.expected_rows(np.vstack([self._around(theta), theta]))
        return values[-1], self._differences(values[:-1]), np.zeros(values.shape[1])
