"""What can happen: the weights at seeded generic values show which edges exist, and which cells a history can touch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.parameters.constraints import SLACK
from mrdsl.bind.parameters.frame import Frame, Skeleton
from mrdsl.bind.structure.chain import Edges
from mrdsl.bind.weights import numeric
from mrdsl.bind.weights.admissible import check_generic
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.language.ir.expressions import Binary, Call, Expr, Negate, Number, Param, show, walk
from mrdsl.language.ir.sites import WEIGHTS, leaf_uses

DRAWS = 8
_NOTHING = 1e-13


class Fieldwork(NamedTuple):
    """What was done in the field, as far as it decides which cells exist."""

    first_seen: Bools  # (class, occasion, code), under first_capture
    released: Bools  # the same, without the animals that were lost at once
    looked: Bools  # (class, occasion): some animal was looked for
    skipped: Bools  # and some animal was not


@dataclass(frozen=True, eq=False)
class Reach:
    possible: Bools  # (class, occasion, column): the weight can be above 0
    touched: Mapping[str, Bools]  # by cell
    used: Bools  # as `possible`: an animal can be at the source of its edge
    substantial: Bools  # by column: the weight can be above what rounding leaves


def generic_values(skeleton: Skeleton, frame: Frame, draw: Ints) -> dict[str, Floats]:
    """Parameters at which nothing is 0 or equal by chance. `draw` says which set of values each profile gets."""
    rng = np.random.default_rng(0)

    def eta(name: str) -> Floats:
        rules = skeleton.rules[name]
        by_cell = rng.uniform(-1.5, 1.5, (DRAWS, len(rules.root)))
        if name in skeleton.needs.rates and (longest := skeleton.covariates.time.following.max()) > 1:
            # Over a long interval, an ordinary survival or death rate leaves less than a float can hold.
            by_cell[-2:] += np.log(longest) * np.array([[1], [-1]])
        if skeleton.cells[name].parameter.type == "indicator":
            by_cell = np.vstack([np.zeros_like(by_cell[:1]), np.ones_like(by_cell[:1]), by_cell[2:] > 0])
        return (by_cell[:, rules.root] * ~rules.reference)[draw[:, None, None], frame.spreads[name].cell]

    return numeric.parameters(skeleton, frame, eta, generic=True)


def find_reach(skeleton: Skeleton, trials: Profiles, fieldwork: Fieldwork) -> Reach:
    """`trials` has DRAWS profiles for each class, whose numbers span those of the data."""
    frame = skeleton.frame(trials)
    values = generic_values(skeleton, frame, np.arange(len(trials)) % DRAWS)
    with np.errstate(all="ignore"):
        table = numeric.table(skeleton, frame, values)
    check_generic(skeleton, frame, values, table, DRAWS)
    possible = _in_any_draw(table > 0)
    toucher = _Toucher(skeleton, frame, values, len(trials))
    toucher.weights(used := _used_columns(skeleton, possible, fieldwork))
    if not skeleton.covariates.time.has_sessions:
        toucher.first_sightings(table, np.logical_or.reduce(fieldwork.first_seen, axis=2))
    return Reach(possible, toucher.finish(), used, np.logical_or.reduce(table > SLACK, axis=(0, 1)))


def _in_any_draw(flags: Bools) -> Bools:
    return np.logical_or.reduce(flags.reshape(-1, DRAWS, *flags.shape[1:]), axis=1)


def _used_columns(skeleton: Skeleton, possible: Bools, fieldwork: Fieldwork) -> Bools:
    """(class, occasion, column): an animal can be at the source of the column's edge."""
    chain = skeleton.structure.chain
    used = np.zeros_like(possible)
    present = np.zeros((len(possible), len(chain.base)), dtype=bool)
    first_sighting = (chain.look.source == len(chain.base) - 1) & (chain.entry is None)

    code = np.where(chain.look_code < chain.first_sum, chain.look_code, NOT_LOOKED_FOR)
    repeats = chain.look_code >= chain.first_sum

    def advance(present: Bools, edges: Edges, time: int, open_: Bools | bool = True) -> Bools:
        ready = present[:, edges.source] & open_
        np.logical_or.at(used[:, time].T, edges.column, ready.T)
        return numeric.step(present, edges, ready & possible[:, time, edges.column]) > 0

    for time in range(possible.shape[1]):
        present[:, -1] = True
        if chain.entry is not None:
            present = advance(present, chain.entry, time)
            present[:, -1] = True
        looked, skipped = fieldwork.looked[:, time, None], fieldwork.skipped[:, time, None]
        first = first_sighting & (code > 0)
        advance(present, chain.look, time, first & fieldwork.first_seen[:, time, code])
        open_ = np.where(first_sighting, first & fieldwork.released[:, time, code], np.where(code < 0, skipped, looked))
        present = advance(present, chain.look, time, open_ & ~repeats)
        for move in chain.moves if time < possible.shape[1] - 1 else ():
            present = advance(present, move, time)
    columns = skeleton.structure.columns
    if (timeline := skeleton.covariates.time).has_sessions:
        used[:, :, np.flatnonzero(columns.moving)] &= timeline.closes[:, None]
        used[:, :, columns.entering] &= timeline.opens[:, None] | (chain.entry is None)
        # To be caught for the first time depends on every occasion of the session.
        marking = (fieldwork.first_seen.any(axis=2) @ timeline.membership.T)[:, timeline.session] & fieldwork.looked
        used[:, :, np.r_[columns.mix_look, columns.mix_missed]] |= marking[:, :, None]
    # A first sighting that takes what is left over, or is one of a mix, depends on the entry's written weights.
    np.logical_or.at(used.T, columns.mix_share, used.T[columns.written + columns.leftovers : columns.waiting].copy())
    leftover = np.append(np.arange(columns.leftovers) + columns.written, 0)[columns.leftover]
    used[:, :, : columns.written] |= used[:, :, leftover] & (columns.leftover < columns.leftovers)
    return used


class _Toucher:
    """A cell is touched if changing it changes a weight that some animal can meet."""

    def __init__(self, skeleton: Skeleton, frame: Frame, values: Mapping[str, Floats], trials: int) -> None:
        self.skeleton, self.frame, self.values, self.trials = skeleton, frame, values, trials
        self.sites = skeleton.needs.sites
        self.touched = {name: np.zeros(len(cells), dtype=bool) for name, cells in skeleton.cells.items()}
        widths = [len(skeleton.uses[i].slots) for i, site in enumerate(self.sites) if site.kind in WEIGHTS]
        self.starts = np.cumsum([0, *widths])

    def weights(self, used: Bools) -> None:
        for site, (start, stop) in enumerate(zip(self.starts, self.starts[1:], strict=False)):
            self._site(site, used[:, :, start:stop])
        for site in (i for i, site in enumerate(self.sites) if site.kind == "inclusion"):
            self._site(site, np.ones((1, 1, 1), dtype=bool))

    def first_sightings(self, table: Floats, first_seen: Bools) -> None:
        """A mix is conditional on being seen, so a parameter that only scales the chance of that cancels."""
        columns = self.skeleton.structure.columns
        if not columns.mix_look.size:
            return
        mix = slice(columns.written + columns.leftovers, columns.waiting)
        leftover = np.append(np.arange(columns.leftovers) + columns.written, -1)[columns.leftover]
        feeds = np.isin(np.arange(columns.written), columns.mix_look) | np.isin(leftover, columns.mix_look)
        for name, value in self.values.items():
            with np.errstate(all="ignore"):
                other = numeric.table(self.skeleton, self.frame, {**self.values, name: _changed(value)})
            matters = _in_any_draw(~np.isclose(other[:, :, mix], table[:, :, mix], rtol=1e-10, atol=0)).any(axis=2)
            for site, (start, stop) in enumerate(zip(self.starts, self.starts[1:], strict=False)):
                self._site(site, (matters & first_seen)[:, :, None] & feeds[start:stop], only=name)

    def _site(self, site: int, used: Bools, only: str | None = None) -> None:
        skeleton, time = self.skeleton, self.skeleton.covariates.time
        expr = _without_caps(self.sites[site].complement or self.sites[site].expr)
        before = numeric.part_value(expr, self.frame, self.values, site)
        for leaf, inside in dict.fromkeys(leaf_uses(self.sites[site].expr)):
            if not isinstance(leaf, Param) or only not in (None, leaf.name):
                continue
            lookup = self.frame.lookups[site][show(leaf)]
            other = {show(leaf): _changed(numeric.take(self.values[leaf.name], lookup))}
            after = numeric.part_value(expr, self.frame, self.values, site, other)
            differs = ~(abs(after - before) <= _NOTHING * abs(before))
            matters = used & _in_any_draw(np.broadcast_to(differs, (self.trials, *differs.shape[1:])))
            if inside:
                matters = matters.any(axis=1, keepdims=True) & (time.session < time.session[-1])[:, None]
            index, matters = np.broadcast_arrays(numeric.take(skeleton.cells[leaf.name].index, lookup), matters)
            self.touched[leaf.name][index[matters]] = True

    def finish(self) -> dict[str, Bools]:
        """Spread to the rest of each simplex, then to the parameters in bounds and ties."""
        for name in reversed(list(self.skeleton.cells)):
            rules, index = self.skeleton.rules[name], self.skeleton.cells[name].index
            touched = self.touched[name] = np.isin(rules.family, rules.family[self.touched[name]]) & rules.exists
            for i, site in enumerate(self.sites):
                if site.owner == name:
                    self._site(i, (touched & (rules.borrowed == i if site.kind == "tie" else rules.free))[index])
        return self.touched


def _without_caps(expr: Expr) -> Expr:
    """Where min or max chooses between parameters, each can matter, whichever the generic values happen to favour."""
    match expr:
        case Call("min" | "max", (left, right)) if all(map(_has_parameter, (left, right))):
            return Binary("/", Binary("+", _without_caps(left), _without_caps(right)), Number(2.0))
        case Call(function, arguments):
            return Call(function, tuple(map(_without_caps, arguments)))
        case Binary(symbol, left, right):
            return Binary(symbol, _without_caps(left), _without_caps(right))
        case Negate(operand):
            return Negate(_without_caps(operand))
    return expr


def _has_parameter(expr: Expr) -> bool:
    return any(isinstance(node, Param) for node in walk(expr))


def _changed(value: Floats) -> Floats:
    """Other values, inside (0, 1) if these were inside [0, 1], and by a different amount in each slot."""
    return value * 0.83 + 0.05 + 0.1 / (1 + np.arange(value.shape[2]))
