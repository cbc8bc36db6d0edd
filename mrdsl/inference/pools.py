"""Whether a pool is too small, or decides the answer wherever it is put. Both can fill it, so we try larger ones."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.errors import MrdslError, listing
from mrdsl.inference.estimate import Estimate, Outcome
from mrdsl.inference.options import Options
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.expressions import Chance, Param, Part, Tally
from mrdsl.language.ir.graph import Edge
from mrdsl.language.ir.slips import as_superpopulation

Refit = Callable[[Problem, Options], Outcome]

_LARGER, _ROUNDS = 4, 4  # each pool that is tried, as a multiple of the one before; and how many are
_SHORT = 500  # draws in a chain of such a fit, and as many of warm-up
_GAIN = 2.0  # in ln L: with less, the data have not asked for the larger pool
_MOVED = 0.5  # standard errors
_PUSH = 1.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit with one pool."""

    problem: Problem
    outcome: Outcome

    @property
    def present(self) -> Floats:
        assert self.outcome.present is not None
        return self.outcome.present

    @cached_property
    def filled(self) -> Floats:
        """By group: the share of the draws that nearly fill the pool; for a maximum, 1 or 0."""
        pool, seen = self.problem.pool, self.problem.seen_by_group
        brim = 0.995 * pool if self.outcome.draws is None else seen + 0.95 * (pool - seen)
        return (self.present >= brim).mean(axis=0)

    @property
    def is_full(self) -> bool:
        return bool((self.filled > 0.01).any())

    @property
    def log_likelihood(self) -> float:
        """Less the most that the number seen could add, so that pools can be compared. NaN where it is not known."""
        draws, pool, seen = self.outcome.draws, self.problem.pool, self.problem.seen_by_group
        own = -self.outcome.statistics["neg2lnl"] / 2 if draws is None else draws.stats["log_likelihood"].mean()
        return float(own - seen @ np.log(seen / pool) - (pool - seen) @ np.log(np.maximum(1 - seen / pool, 1e-300)))

    @property
    def push(self) -> float:
        """How far the priors of entry by removal raise the number present, in its posterior's standard deviations.

        Uniform priors on k shares of a large pool are flat on each number entering, which is N ^ k times 1/N."""
        layout = self.problem.layout
        devices = _devices(layout)
        if _is_flat(layout) or any(prior.parameter in devices for prior in layout.graph.priors):
            return 0.0
        shares = sum(len(layout.designs[name].places) for name in devices) / layout.group_count
        return float(shares * np.log(np.maximum(self.present, 1)).std(axis=0).max())

    @property
    def size(self) -> str:
        pool = self.problem.pool
        return f"{pool[0]:,.0f}" if np.ptp(pool) == 0 else f"{pool.min():,.0f} to {pool.max():,.0f}"


def pool_warnings(problem: Problem, outcome: Outcome, options: Options, refit: Refit | None) -> Iterator[str]:
    """Without `refit`, as for the replicates of a study, a full pool is reported and not looked into."""
    if problem.layout.likelihood != "pool" or outcome.present is None:
        return
    first, verdict = Trial(problem, outcome), None
    if refit and (first.is_full or _may_matter(first)):
        short = replace(options, ci="wald", progress=False, peak=None, chains=min(options.chains, 2))
        short = replace(short, draws=min(options.draws, _SHORT), tune=min(options.tune, _SHORT))
        try:
            verdict = _verdict(first, lambda larger: Trial(larger, refit(larger, short)))
        except MrdslError:  # A larger pool of flocks can be too much for the exact pass.
            verdict = None
    if verdict is None and first.is_full:
        verdict = f'{_fullness(first)}, so it limits the estimates. See what moves with --set "pool = ...".'
    if verdict:
        yield verdict
    elif first.push > _PUSH:
        yield (
            f"The uniform priors of entry favour large numbers. Here they raise the number ever present by about "
            f"{first.push:.1f} standard deviations. Compare a variant with {as_superpopulation(problem.layout.graph)}."
        )


def _verdict(first: Trial, fit: Callable[[Problem], Trial]) -> str:
    """Empty if the pool has no say."""
    old, idle = first, 0
    for _ in range(_ROUNDS):
        new = fit(replace(old.problem, pool_times=old.problem.pool_times * _LARGER))
        moved, gain = _moved(old, new), new.log_likelihood - old.log_likelihood
        if old is first and (new.present <= first.problem.pool).all() and not moved:
            return ""  # It has no use for the room.
        if not first.is_full:
            return _follows(first, new) if moved else ""
        if first.outcome.draws is None and old is first and gain < 1e-3:
            return ""  # The search came to rest there on a ridge, of which other warnings tell.
        idle += not gain > _GAIN
        # Where the priors filled the pool, they also decide where a larger one leaves the posterior.
        if idle and first.outcome.draws is not None and (new.is_full or new.push > _PUSH):
            return _follows(first, new)
        if not new.is_full and (not moved or first.outcome.draws is None):
            return _too_small(first, new if old.is_full else old)
        if idle > 1:
            return _follows(first, new)
        old = new
    return _follows(first, old) if old.is_full else _too_small(first, old)


def _devices(layout: Layout) -> list[str]:
    """The parameters that say how much of the pool is real."""
    needs, entry = layout.skeleton.needs, layout.graph.entry
    kind, outside = "inclusion" if entry.form == "superpopulation" else "entry", _outside(layout)
    sites = [site for site in needs.sites if site.kind == kind or (outside and site.kind == "entry")]
    sites += [site for site in needs.sites if any(isinstance(e, Edge) and e.source in outside for e in site.edges)]
    return sorted({name for site in sites for name in needs.parameters_behind(site.expr)})


def _outside(layout: Layout) -> set[str]:
    """Where the inclusion is a constant, the states in which members of the pool wait, and cannot be seen."""
    graph = layout.graph
    if graph.entry.inclusion is None or layout.skeleton.needs.parameters_behind(graph.entry.inclusion):
        return set()
    return {arrival.state for arrival in graph.entry.arrivals} - {sighting.source for sighting in graph.sightings}


def _is_flat(layout: Layout) -> bool:
    """One chance says how much of the pool is real, and not one for each occasion."""
    return layout.graph.entry.form == "superpopulation" and not _outside(layout)


def _may_matter(trial: Trial) -> bool:
    """False where the pool is known to be a mere bound: the entry is free to make any number real at any time, and its
    priors are too flat beside the data to tell one pool from another."""
    problem, layout = trial.problem, trial.problem.layout
    if problem.flock_of_row is not None:
        return False  # Another fit takes too long.
    entry, devices = layout.graph.entry, _devices(layout)
    flat = _is_flat(layout)
    entering = {arrival.state for arrival in entry.arrivals} - _outside(layout)
    needed = 1 if flat else layout.covariates.time.sessions * len(entering)
    if sum(len(layout.designs[name].places) for name in devices) < needed * layout.group_count:
        return True
    if trial.outcome.draws is None:
        return False
    long_tail = (trial.present > 0.2 * problem.seen_by_group + 0.8 * problem.pool).mean(axis=0) > 0.005
    if long_tail.any() or any(prior.parameter in devices for prior in layout.graph.priors):
        return True
    # Each uniform prior on a share of what is left adds about 1 / (what is left) to the slope of the log prior of N.
    left = problem.pool - trial.present.mean(axis=0)
    return not flat and bool((needed * trial.present.std(axis=0) > left).any())


def _relative(layout: Layout) -> set[str]:
    """The names of the rows that are shares of the pool, and so are meant to change with it."""
    devices, outside = _devices(layout), _outside(layout)

    def is_share(node: object) -> bool:
        name = node.name if isinstance(node, Param) else node.parameter if isinstance(node, Part) else ""
        counts_pool = isinstance(node, Tally) and bool(outside.intersection(node.states))
        return (
            name in devices or counts_pool or (isinstance(node, Chance) and (node.name == "inclusion" or bool(outside)))
        )

    return {*devices, *(own.name for own in layout.graph.derived if any(map(is_share, behind(own.expr, layout.graph))))}


def _moved(old: Trial, new: Trial, errors: float = 3) -> list[Estimate]:
    """Of the old rows, farthest first: those that move by more than `errors` Monte Carlo errors would explain."""
    relative, posterior = _relative(old.problem.layout), old.outcome.draws is not None
    # A long tail can follow the pool while the mean hardly does.
    shifts, spills = [], posterior and (new.present > old.problem.pool).mean(axis=0).max() > 0.025
    for then, now in zip(old.outcome.estimates, new.outcome.estimates, strict=True):
        arbitrary = not posterior and "confounded" in (then.status, now.status)
        if then.row.minor or then.row.name.partition(".")[0] in relative or arbitrary:
            continue
        se = max(np.nan_to_num([then.se, now.se]).min(), 1e-3 * abs(then.estimate), 1e-3)
        noise = math.hypot(*(np.nan_to_num(own.se / own.more["ess"] ** 0.5) for own in (then, now))) if posterior else 0
        if (shift := (abs(now.estimate - then.estimate) - errors * noise) / se) > _MOVED:
            shifts.append((shift, then))
        elif spills and then.row.counts_animals and now.upper - then.upper > se:
            shifts.append((_MOVED, then))
    return [own for _, own in sorted(shifts, key=lambda pair: -pair[0])]


def _fullness(trial: Trial) -> str:
    group, layout = int(trial.filled.argmax()), trial.problem.layout
    where = f" for {label}" if (label := layout.group_label(group)) else ""
    pool = f"the pool of {trial.problem.pool[group]:,.0f}{where}"
    if trial.outcome.draws is None:
        return f"Every member of {pool} is estimated to be real"
    return f"The posterior of N presses against {pool}, in {trial.filled[group]:.0%} of the draws"


def _too_small(first: Trial, enough: Trial) -> str:
    spare = float((enough.problem.pool - enough.problem.seen_by_group).max())
    example = _example(_moved(first, enough), enough)
    step = 10 ** max(0, int(math.log10(spare)) - 1)
    return (
        f"{_fullness(first)}: the pool limits the estimates, and is too small. With one of {enough.size} they come "
        f'free{example}. Fit again with --set "pool = n + {math.ceil(spare / step) * step}".'
    )


def _follows(first: Trial, last: Trial) -> str:
    graph, moved = first.problem.layout.graph, _moved(first, last) or _moved(first, last, errors=0)
    rows = _named(moved, first.outcome) or "the upper limits of abundance"
    words = f"The pool decides {rows}. Do not report them. With a pool of {last.size} in place of {first.size}"
    words += f"{_example(moved, last).replace(':', ',', 1) or ' the same holds'}, and no size is the right one. "
    if not _is_flat(first.problem.layout):
        cause = "The parameters of entry and their priors are shares of the pool."
        return f"{words}{cause} In a variant, write {as_superpopulation(graph)}, which has no pool."
    if first.outcome.draws is None and first.is_full:
        return f"{words}The data set no upper limit. Simplify the model, or use a posterior with a prior on N."
    return (
        f"{words}Leave `pool` and `inclusion` out of `entry superpopulation`. If the data then set no upper limit, "
        'give the number ever present a prior, as in --prior "Nsuper ~ LogNormal(log(1000), 0.5)".'
    )


def _named(moved: list[Estimate], outcome: Outcome) -> str:
    """A name alone stands for all of its rows that are estimated."""
    sizes = Counter(own.row.name for own in outcome.estimates if own.status != "fixed")
    counts, place = Counter(own.row.name for own in moved), {name: i for i, name in enumerate(sizes)}
    rows = sorted((own.row for own in moved), key=lambda row: place.get(row.name, 0))

    def label(name: str, alone: str) -> str:
        if counts[name] == 1:
            return alone
        return name if counts[name] >= sizes[name] else f"{name} ({counts[name]} of its {sizes[name]} rows)"

    return listing(dict.fromkeys(label(row.name, row.label) for row in rows), 30)


def _example(moved: list[Estimate], new: Trial) -> str:
    """The count that moves by the most animals; or else the row that moves farthest."""
    if not moved:
        return ""
    now = {own.row.label: own.estimate for own in new.outcome.estimates}
    counts = [own for own in moved if own.row.counts_animals]
    own = max(counts, key=lambda own: abs(now[own.row.label] - own.estimate), default=moved[0])
    before, after = (f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}" for x in (own.estimate, now[own.row.label]))
    return f": {own.row.label} goes from {before} to {after}"
