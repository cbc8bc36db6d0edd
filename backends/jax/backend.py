"""The JAX backend, as mrdsl.inference.backend.Maximiser has it."""

import warnings
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.centre import central
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.flocks.grid import Flock
from mrdsl.bind.parameters.design import Role
from mrdsl.bind.problem import Problem
from mrdsl.inference.backend import Estimability, Evaluation
from mrdsl.inference.confounding import explain
from mrdsl.inference.rank import find_rank

from .fit import fit
from .flocks import FlockProgram, program_of

__all__ = ["build", "estimable", "evaluate", "fit", "flock_log_probabilities", "log_probabilities"]


class LogLikelihood:
    """A pure function of theta, for jit, grad and vmap."""

    def __init__(self, module: ModuleType, problem: Problem) -> None:
        self._module, self._layout, self._block = module, problem.layout, program_of(module, problem).whole()
        self.names = problem.layout.theta_names()
        self.start = central(problem)

    def _value(self, theta: Tensor) -> Tensor:
        return self._module.log_likelihood(theta, jax.tree.map(jnp.asarray, self._block), self._layout)

    def __call__(self, theta: Tensor) -> Tensor:
        if isinstance(theta, jax.Array) and theta.dtype == np.float32:
            # JAX runs a backward pass, and compiles, after this returns. So it cannot be given another precision here.
            warnings.warn("computing in float32; for exact results, work inside `with jax.enable_x64():`", stacklevel=2)
            return self._value(theta)
        with jax.enable_x64(True):
            return self._value(jnp.asarray(theta, dtype=jnp.float64))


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
