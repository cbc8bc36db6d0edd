"""Sampling a PyMC model with nutpie's NUTS, on a tape."""

import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from tqdm import tqdm

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.errors import Fault, SpecError

from . import tape_kernel
from .compat import nutpie_model
from .tape import Tape, Unsupported
from .tape_fallback import Compiled, function_of

_START_ATTEMPTS = 200
_POLL_SECONDS = 0.01
# ArviZ's name for each statistic, with nutpie's, and its type.
_STATS = {
    "diverging": ("diverging", bool),
    "energy": ("energy", float),
    "tree_depth": ("depth", int),
    "reached_max_treedepth": ("maxdepth_reached", bool),
    "n_steps": ("n_steps", int),
    "step_size": ("step_size", float),
    "acceptance_rate": ("mean_tree_accept", float),
    "lp": ("logp", float),
}


class Space:
    """A model's unconstrained parameters as one flat vector, in the order of `model.value_vars`."""

    def __init__(self, model: pm.Model) -> None:
        if model.discrete_value_vars:
            raise ValueError(f"NUTS cannot sample the discrete variables {model.discrete_value_vars}")
        self.model = model
        self.inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
        initial = _initial_values(model)
        self.shapes = [value.shape for value in initial]
        flat = np.concatenate([np.empty(0), *map(np.ravel, initial)])
        # A truncated prior whose mean lies on its bound has an infinite starting value.
        self.initial: Floats = np.where(np.isfinite(flat), flat, 0.0)
        self._functions: dict[tuple[Tensor, ...], Tape | Compiled] = {}

    def function(self, variables: Sequence[Tensor]) -> Tape | Compiled:
        """Any variables of the model's graph, or terms of its `logp`, as functions of the vector. Built only once."""
        key = tuple(variables)
        if key not in self._functions:
            outputs = self.model.replace_rvs_by_values(list(variables)) if variables else []
            self._functions[key] = function_of(self.inputs, self.shapes, outputs)
        return self._functions[key]

    def log_density(self) -> Tape | Compiled:
        """The log of prior times likelihood, with the Jacobians of the transforms."""
        return function_of(self.inputs, self.shapes, [self.model.logp()])


def _initial_values(model: pm.Model) -> list[Floats]:
    """What `model.initial_point` gives, without the compiling that it does."""
    if not model.free_RVs:
        return []
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    try:
        return [values[0] for values in Tape([], [], expressions).evaluate(np.empty((1, 0)))]
    except Unsupported:
        point = model.initial_point(random_seed=0)
        return [point[model.rvs_to_values[variable].name] for variable in model.free_RVs]


@dataclass(frozen=True)
class Samples:
    """The draws after tuning."""

    points: Floats  # (chain, draw, size), unconstrained
    stats: dict[str, Tensor]  # (chain, draw), by ArviZ's names
    log_density: Tape | Compiled
    space: Space

    def evaluate(self, variables: Sequence[Tensor], draws: slice | Ints = slice(None)) -> list[Floats]:
        """Each variable, with shape (draw, *its own shape). Draws are numbered through one chain after another."""
        chains, length, size = self.points.shape
        return self.space.function(variables).evaluate(self.points.reshape(chains * length, size)[draws])


def sample(
    model: pm.Model,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    progress: bool,
    cores: int | None = None,
    target_accept: float = 0.8,
) -> Samples:
    """Draw from the posterior. The draws depend on the seed, and not on the cores."""
    if min(draws, tune, chains, 1 if cores is None else cores) < 1 or not 0 < target_accept < 1:
        raise ValueError("draws, tune, chains and cores must be at least 1, and target_accept between 0 and 1")
    space = Space(model)
    density = space.log_density()
    generators = np.random.default_rng(seed).spawn(chains)
    starts = [_start(density, space.initial, rng) for rng in generators]
    if not space.initial.size:
        stats: dict[str, Tensor] = {name: np.zeros((chains, draws), kind) for name, (_, kind) in _STATS.items()}
        stats["lp"][:] = density.value_and_gradient(space.initial)[0]
        return Samples(np.empty((chains, draws, 0)), stats, density, space)

    settings = {"draws": draws, "tune": tune, "target_accept": target_accept}
    waiting = [
        _chain(density, start, int(rng.integers(1, 2**63))) for start, rng in zip(starts, generators, strict=True)
    ]
    with tqdm(
        total=chains * (tune + draws),
        desc="sampling",
        unit=" draws",
        file=sys.stderr,
        disable=not progress,
        leave=False,
    ) as bar:
        traces = _run(waiting, settings, cores or _available_cores(), bar)

    def column(part: int, name: str) -> Any:
        return [trace[part][0].column(name) for trace in traces]

    import pyarrow

    points = np.array([pyarrow.array(values).flatten().to_numpy() for values in column(0, "point")])
    stats = {
        name: np.array([pyarrow.array(values).to_numpy(zero_copy_only=False)[tune:] for values in column(1, own)], kind)
        for name, (own, kind) in _STATS.items()
    }
    return Samples(points.reshape(chains, tune + draws, -1)[:, tune:].copy(), stats, density, space)


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start(density: Tape | Compiled, initial: Floats, rng: np.random.Generator) -> Floats:
    """A jittered point where the density and its gradient are finite. After the first, tries go nearer and farther."""
    for attempt in range(_START_ATTEMPTS):
        point = initial + rng.uniform(-1, 1, len(initial)) * (1.0, 0.1, 3.0, 0.001)[attempt % 4]
        value, gradient = density.value_and_gradient(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return point
    raise SpecError(
        Fault(
            f"the posterior density is zero or undefined at all {_START_ATTEMPTS} starting points that were tried",
            remedy="Check that the priors keep each probability between 0 and 1, and that they allow the data.",
        )
    )


class _Chain(NamedTuple):
    model: Any  # nutpie's
    seed: int
    drawn: Callable[[], int]


def _chain(density: Tape | Compiled, start: Floats, seed: int) -> _Chain:
    """Each chain is a sampler of its own, because nutpie would give all the chains of one sampler the same memory."""
    if isinstance(density, Tape):
        machine = density.machine()
        kernels = tape_kernel.run_tape(), tape_kernel.record_draw()
        # The sampler holds the function that starts it, and so the machine, for as long as its thread runs.
        model = nutpie_model(len(start), *kernels, machine.header, lambda _, held=machine: start.copy())  # type: ignore[misc]
        return _Chain(model, seed, lambda: int(machine.header[tape_kernel.DRAWS]))

    from nutpie.compiled_pyfunc import from_pyfunc

    drawn = 0

    def record(point: Floats) -> dict[str, Floats]:
        nonlocal drawn
        drawn += 1
        return {"point": point.copy()}

    model = from_pyfunc(
        len(start),
        lambda: density.value_and_gradient,
        lambda *_: record,
        [np.dtype(np.float64)],
        [start.shape],
        ["point"],
        make_initial_point_fn=lambda _: start.copy(),
    )
    return _Chain(model, seed, lambda: drawn)


def _run(chains: list[_Chain], settings: dict[str, Any], cores: int, bar: tqdm) -> list[Any]:
    """Keep `cores` chains running until all are done. This thread mostly sleeps, so it sees Ctrl-C at once."""
    import nutpie

    options = {"chains": 1, "cores": 1, "blocking": False, "progress_bar": False, "return_raw_trace": True}
    waiting = list(enumerate(chains))
    running: dict[int, Any] = {}
    traces = {}
    try:
        while waiting or running:
            while waiting and len(running) < cores:
                number, chain = waiting.pop(0)
                running[number] = nutpie.sample(chain.model, seed=chain.seed, **settings, **options)
            for number in list(running):
                with contextlib.suppress(TimeoutError):
                    traces[number] = running[number].wait(timeout=_POLL_SECONDS).get_arrow_trace()
                    del running[number]
            bar.update(sum(chain.drawn() for chain in chains) - bar.n)
    finally:
        for sampler in running.values():
            sampler.cancel()
    return [traces[number] for number in range(len(chains))]
