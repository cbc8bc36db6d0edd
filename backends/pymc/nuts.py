"""Sampling a PyMC model with nutpie's NUTS, on a tape."""

import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from tqdm import tqdm

from mrdsl.arrays import Floats, Ints, Tensor

from . import tape_kernel
from .compat import nutpie_model
from .starts import initial_values, jittered, nearest
from .tape import Tape
from .tape_fallback import Compiled, function_of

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
        initial = initial_values(model)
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
    near: tuple[Tensor, Floats] | None = None,
) -> Samples:
    """Draw from the posterior. The draws depend on the seed, and not on the cores. Chains start around the priors'
    centres, or else `near` where a vector of the model has a given value."""
    if min(draws, tune, chains, 1 if cores is None else cores) < 1 or not 0 < target_accept < 1:
        raise ValueError("draws, tune, chains and cores must be at least 1, and target_accept between 0 and 1")
    space = Space(model)
    density = space.log_density()
    generators = np.random.default_rng(seed).spawn(chains)
    centre = nearest(space.function(near[:1]), near[1], space.initial) if near else space.initial
    starts = [jittered(density, centre, rng) for rng in generators]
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
