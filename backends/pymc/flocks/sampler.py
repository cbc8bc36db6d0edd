"""The posterior of flocks that each have a pool. Summing out their hidden animals is too slow for NUTS, so Gibbs steps
on each animal alternate with Hamiltonian steps on the parameters."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from tqdm import tqdm

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.derive.scope import Census
from mrdsl.bind.flocks.expected import flock_flows
from mrdsl.bind.flocks.grid import ENTER, LOOK, ShareGrid, flocks_of, selection, with_shares
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.pooling import distinct
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.inference.options import Options
from mrdsl.progress import progress_bar

from .. import lattice
from ..graphs import Graphs
from ..sampling.nuts import Space
from ..tape.fallback import function_of
from ..variables import declare_priors
from .hmc import Hamiltonian
from .kernel import sweep

_THINNING = 2  # rounds for each draw that is kept
_SWEEPS = 2  # over the animals, in a round


def _data_arrays(frame: Frame) -> list[Any]:
    """All that a share can enter."""
    known = [value for site in frame.known for value in site.values()]
    return known + [x for linear in frame.linear.values() for x in linear.covariates]


def _with_arrays(frame: Frame, arrays: list[Any]) -> Frame:
    given = iter(arrays)
    known = tuple({key: next(given) for key in site} for site in frame.known)
    linear = {
        name: own._replace(covariates=tuple(next(given) for _ in own.covariates)) for name, own in frame.linear.items()
    }
    return frame._replace(known=known, linear=linear)


class _Sampler:
    def __init__(self, graphs: Graphs) -> None:
        self.graphs, self.layout, self.flocks = graphs, graphs.layout, flocks_of(graphs.problem)
        self.profiles = graphs.problem.profiles.take(np.array([flock.profile for flock in self.flocks]))
        self.shape = (len(self.flocks), self.layout.occasions)
        with pm.Model() as model:
            self.theta = declare_priors(self.layout, None)[0].theta
        self.space = Space(model)
        self._build_grid()
        self._build_density(model)

    def _rates(self, frame: Frame) -> Tensor:
        return lattice.rates_of(self.graphs.module.table(self.theta, frame, self.layout), selection(self.layout))

    def _frame(self, dead: Floats) -> Frame:
        return self.layout.frame(with_shares(self.layout, self.profiles, dead))

    def _build_grid(self) -> None:
        """The logs of the rates at every share. Flocks that differ only in their entry have one grid."""
        readers, profiles = self.layout.skeleton.needs.readers, self.profiles
        entry_only = {name for name, kinds in readers.items() if not kinds & {"move", "look"}}
        entry_only |= set(self.layout.graph.entry.by or ()) - readers.keys()
        traits = [levels[profiles.class_of] for name, levels in profiles.classes.items() if name not in entry_only]
        first, kind = distinct(len(profiles), [*traits, *profiles.numbers.values()])
        grid, largest = ShareGrid(self.graphs.problem), max(flock.pool for flock in self.flocks)
        self.places = [grid.square(self.flocks[i].profile, largest) for i in first[kind]]
        entry = self._rates(self._frame(np.zeros(self.shape)))[:, :, ENTER]
        entry = pt.concatenate([entry, 1 - entry.sum(axis=1, keepdims=True)], axis=1)
        self.inclusion = entry[:, :-1].sum(axis=1)
        self.logs = self.space.function(
            [lattice.finite_log(self._rates(self.layout.frame(grid.profiles()))), lattice.finite_log(entry)]
        )

    def _build_density(self, model: pm.Model) -> None:
        """Of the parameters, given how often each rate applied and at which shares."""
        frame = self._frame(np.zeros(self.shape))
        arrays = _data_arrays(frame)
        # What reads a share has its axes. What has them for another reason does no harm as an input.
        self.moving = [i for i, x in enumerate(arrays) if x.shape[:2] == self.shape]
        shapes = [
            *(arrays[i].shape for i in self.moving),
            (*self.shape, LOOK + len(self.layout.graph.codes)),
            self.shape[:1],
        ]
        *shares, counts, absent = inputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        for i, share in zip(self.moving, shares, strict=True):
            arrays[i] = share
        rates = self._rates(_with_arrays(frame, arrays))
        not_real = lattice.finite_log(1 - rates[:, :, ENTER].sum(axis=1))
        complete = (counts * lattice.finite_log(rates)).sum() + (absent * not_real).sum()
        density = model.logp() + model.replace_rvs_by_values([complete])[0]
        self.density = function_of([*self.space.inputs, *inputs], [*self.space.shapes, *shapes], [density])

    def chain(self, options: Options, rng: np.random.Generator, bar: tqdm) -> list[tuple[Any, ...]]:
        """For each draw: the point, whether a step diverged, and the numbers entered and dead."""
        occasions, size = self.layout.occasions, len(self.space.initial)
        pools = []
        for flock in self.flocks:
            spare = flock.pool - len(flock.codes)
            codes = np.vstack([flock.codes, np.tile(np.where(flock.looked, 0, NOT_LOOKED_FOR), (spare, 1))])
            pools.append(
                (
                    codes.astype(np.int64),
                    np.r_[flock.first, np.full(spare, occasions)],
                    np.r_[flock.last, np.zeros(spare, dtype=int)],
                )
            )
        counts = np.zeros((*self.shape, LOOK + len(self.layout.graph.codes)))
        entered, dead = np.zeros((2, *self.shape), dtype=np.int64)
        sizes = np.array([flock.pool for flock in self.flocks])
        point, walker = self.space.initial + rng.uniform(-1, 1, size), Hamiltonian(size, options.tune * _THINNING, rng)
        kept = []
        for _ in range(options.tune + options.draws):
            diverged = False
            for _ in range(_THINNING):
                (logs,), (log_entry,) = self.logs.evaluate(point[None])
                for f, pool in enumerate(pools):
                    uniforms = rng.random((_SWEEPS, sizes[f]))
                    sweep(*pool, log_entry[f], logs, self.places[f], uniforms, counts[f], entered[f], dead[f])
                arrays = _data_arrays(self._frame(dead / np.maximum(entered, 1)))
                whole = np.concatenate(
                    [point, *(arrays[i].ravel() for i in self.moving), counts.ravel(), sizes - entered[:, -1]]
                )

                def density(x: Floats, whole: Floats = whole) -> tuple[float, Floats]:
                    whole[:size] = x
                    value, gradient = self.density.value_and_gradient(whole)
                    return value, gradient[:size]

                point, failed = walker.advance(density, point)
                diverged |= failed
            kept.append((point, diverged, entered.copy(), dead.copy()))
            bar.update()
        return kept[options.tune :]


def sample_flocks(graphs: Graphs, options: Options, rng: np.random.Generator) -> tuple[Floats, dict[str, Any], Census]:
    """Theta as (chain, draw, entry), the sampler's statistics, and the flocks in each draw."""
    sampler, shape = _Sampler(graphs), (options.chains, options.draws)
    total = options.chains * (options.tune + options.draws)
    with progress_bar("sampling", total, options.progress, unit=" draws", leave=False) as bar:
        draws = [draw for own in rng.spawn(options.chains) for draw in sampler.chain(options, own, bar)]
    points, diverging, entered, dead = map(np.array, zip(*draws, strict=True))
    theta, inclusion = sampler.space.function([sampler.theta, sampler.inclusion]).evaluate(points)
    log_prior = sampler.space.log_density().evaluate(points)[0]
    # The likelihood itself is never computed here.
    stats = {"diverging": diverging, "log_prior": log_prior, "log_likelihood": log_prior * np.nan}
    census = Census(*flock_flows(np, graphs.layout, entered * 1.0, dead * 1.0), inclusion, inclusion * np.nan)
    return theta.reshape(*shape, -1), {name: value.reshape(shape) for name, value in stats.items()}, census
