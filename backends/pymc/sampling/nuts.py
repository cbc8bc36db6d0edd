"""Sampling a PyMC model with nutpie's NUTS, on a tape."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from tqdm import tqdm

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.progress import progress_bar
from mrdsl.threads import most_threads

from ..compat import nutpie_model
from ..tape import kernel as tape_kernel
from ..tape.fallback import PyTensorFunction, function_of
from ..tape.running import Tape
from .starts import initial_values, jittered, nearest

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
        self._functions: dict[tuple[Tensor, ...], Tape | PyTensorFunction] = {}

    def function(self, variables: Sequence[Tensor]) -> Tape | PyTensorFunction:
        """Any variables of the model's graph, or terms of its `logp`, as functions of the vector. Built only once."""
        key = tuple(variables)
        if key not in self._functions:
            outputs = self.model.replace_rvs_by_values(list(variables)) if variables else []
            self._functions[key] = function_of(self.inputs, self.shapes, outputs)
        return self._functions[key]

    def log_density(self) -> Tape | PyTensorFunction:
        """The log of prior times likelihood, with the Jacobians of the transforms."""
        return function_of(self.inputs, self.shapes, [self.model.logp()])


@dataclass(frozen=True)
class Samples:
    """The draws after tuning."""

    points: Floats  # (chain, draw, size), unconstrained
    stats: dict[str, Tensor]  # (chain, draw), by ArviZ's names
    log_density: Tape | PyTensorFunction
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
    seeds = [int(rng.integers(1, 2**63)) for rng in generators]
    total, most = chains * (tune + draws), cores or most_threads()
    with progress_bar("sampling", total, progress, unit=" draws", leave=False) as bar:
        try:
            waiting = [_chain(density, start, own) for start, own in zip(starts, seeds, strict=True)]
            traces = _run(waiting, settings | {"return_raw_trace": True}, most, bar)
            found = [_from_arrow(trace, tune) for trace in traces]
        except (AttributeError, ImportError, TypeError):
            # The quick way leans on nutpie's private parts. This one uses none, and calls Python at every step.
            waiting = [_python_chain(density, start, own) for start, own in zip(starts, seeds, strict=True)]
            found = [_from_container(trace) for trace in _run(waiting, settings, most, bar)]
    stats = {name: np.array([own[theirs] for _, own in found], kind) for name, (theirs, kind) in _STATS.items()}
    return Samples(np.array([points for points, _ in found]), stats, density, space)


def _from_arrow(trace: Any, tune: int) -> tuple[Floats, dict[str, Tensor]]:
    """One chain's points (draw, size) after tuning, and its statistics by nutpie's names."""
    import pyarrow

    (points,), (stats,) = trace.get_arrow_trace()
    column = pyarrow.array(points.column("point"))
    named = {name: pyarrow.array(stats.column(name)).to_numpy(zero_copy_only=False) for name, _ in _STATS.values()}
    return column.flatten().to_numpy().reshape(len(column), -1)[tune:], {name: x[tune:] for name, x in named.items()}


def _from_container(trace: Any) -> tuple[Floats, dict[str, Tensor]]:
    """The same, from the container that nutpie gives its users."""
    return trace.posterior["point"].values[0], {name: trace.sample_stats[name].values[0] for name, _ in _STATS.values()}


class _Chain(NamedTuple):
    model: Any  # nutpie's
    seed: int
    drawn: Callable[[], int]


def _chain(density: Tape | PyTensorFunction, start: Floats, seed: int) -> _Chain:
    """Each chain is a sampler of its own, because nutpie would give all the chains of one sampler the same memory."""
    if isinstance(density, Tape):
        machine = density.machine()
        kernels = tape_kernel.run_tape(), tape_kernel.record_draw()
        # The sampler holds the function that starts it, and so the machine, for as long as its thread runs.
        model = nutpie_model(len(start), *kernels, machine.header, lambda _, held=machine: start.copy())  # type: ignore[misc]
        return _Chain(model, seed, lambda: int(machine.header[tape_kernel.DRAWS]))
    return _python_chain(density, start, seed)


def _python_chain(density: Tape | PyTensorFunction, start: Floats, seed: int) -> _Chain:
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

    options = {"chains": 1, "cores": 1, "blocking": False, "progress_bar": False}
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
                    traces[number] = running[number].wait(timeout=_POLL_SECONDS)
                    del running[number]
            bar.update(sum(chain.drawn() for chain in chains) - bar.n)
    finally:
        for sampler in running.values():
            sampler.cancel()
    return [traces[number] for number in range(len(chains))]
