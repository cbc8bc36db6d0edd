"""The JAX backend, as mrdsl.inference.backend.Maximiser has it."""

import warnings
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.centre import central
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.flocks.grid import Flock
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.inference.backend import Estimability, Evaluation
from mrdsl.inference.confounding import explain
from mrdsl.inference.rank import find_rank

from .compiling import usual_promotion
from .fit import fit
from .flocks import FlockProgram, program_of

__all__ = ["build", "estimable", "evaluate", "fit", "flock_log_probabilities", "log_probabilities"]


class LogLikelihood:
    """A pure function of theta, for jit, grad and vmap. So are `parameters` and `derived`."""

    def __init__(self, module: ModuleType, problem: Problem) -> None:
        self._program = program_of(module, problem)
        self._block = self._program.whole()
        self.names = problem.layout.theta_names()
        self.start = central(problem)

    def __call__(self, theta: Tensor) -> Tensor:
        module, layout = self._program.module, self._program.layout
        return _precisely(lambda x: module.log_likelihood(x, jax.tree.map(jnp.asarray, self._block), layout), theta)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        """On their natural scales, and their coefficients, by the labels of a fit's rows."""
        return self._rows(theta, ("parameter", "coefficient"))

    def derived(self, theta: Tensor) -> dict[str, Tensor]:
        """Likewise. Counts are expectations, as in a maximum-likelihood fit."""
        return self._rows(theta, ("derived",))

    def _rows(self, theta: Tensor, kinds: tuple[str, ...]) -> dict[str, Tensor]:
        program = self._program
        rows, report = list_rows(program.problem, program.module.derived), program.report

        def named(x: Tensor) -> dict[str, Tensor]:
            values = report.traced(x)
            return {row.label: values[i] for i, row in enumerate(rows) if row.kind in kinds}

        return _precisely(named, theta)


def _precisely(function: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    with usual_promotion():
        if isinstance(theta, jax.Array) and theta.dtype == np.float32:
            # JAX runs a backward pass, and compiles, after this returns. So it cannot be given another precision here.
            warnings.warn("computing in float32; for exact results, work inside `with jax.enable_x64():`", stacklevel=3)
            return function(theta)
        with jax.enable_x64(True):
            return function(jnp.asarray(theta, dtype=jnp.float64))


def build(module: ModuleType, problem: Problem) -> LogLikelihood:
    return LogLikelihood(module, problem)


def evaluate(module: ModuleType, problem: Problem, points: Floats) -> Evaluation:
    program = program_of(module, problem)
    found = [(*program.slopes.value_and_gradient(theta), program.report(theta)[0]) for theta in points]
    return Evaluation(*map(np.array, zip(*found, strict=True)))


def log_probabilities(module: ModuleType, problem: Problem, theta: Floats) -> Floats:
    return program_of(module, problem).log_probabilities(theta)


def flock_log_probabilities(module: ModuleType, problem: Problem, flocks: Sequence[Flock], theta: Floats) -> Floats:
    return FlockProgram(module, problem).flock_log_probabilities(flocks, theta)


def estimable(module: ModuleType, problem: Problem) -> Estimability:
    program, rows = program_of(module, problem), list_rows(problem, module.derived)
    theta = np.where(problem.layout.roles == Role.SWITCH, 1.0, central(problem))
    free = problem.layout.estimated
    rank = find_rank(program, theta, free)
    labels = [row.label for row, bad in zip(rows, rank.confounded, strict=True) if bad and not row.minor]
    return Estimability(len(free), rank.rank, labels, list(explain(rows, rank, None)))
