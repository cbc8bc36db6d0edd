"""A frame: every array that generated code reads, for one set of profiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints, Tensor
from mrdsl.bind.covariates.columns import Covariates
from mrdsl.bind.covariates.places import Place, Profiles, grid
from mrdsl.bind.parameters.cells import Cells, Lookup, look_up
from mrdsl.bind.parameters.constraints import Rules
from mrdsl.bind.parameters.uses import Use
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.structure.states import Structure
from mrdsl.language.ir.expressions import SESSION, Param
from mrdsl.language.ir.graph import Graph
from mrdsl.language.ir.sites import leaves


class Spread(NamedTuple):
    """How a parameter's cells spread over (profile, occasion, slot), and which of them are not its own to set."""

    cell: Ints
    fixed: Bools | None  # by cell
    value: Floats | None  # by cell; 0 where it is not fixed
    borrowed: dict[int, Bools]  # by the site of a tie to another parameter, then by cell
    families: Floats | None  # (slot, simplex): 1 where it belongs, for a simplex along an axis of the edges
    once: Floats | None = None  # (1, occasion, 1), for a simplex along the sessions: 1 on one occasion of each


class Effect(NamedTuple):
    """A random effect, or one of its two parts: exp(theta[log_sd]) times all of the rest that is given."""

    log_sd: Ints
    applies: Floats  # by cell: 1, 0, or the covariate of a slope
    deviate: Ints | None  # by cell: the place in theta of a standard normal deviate
    of_animal: Floats | None  # by profile: the animal's own deviate, its covariate, or their product
    along: Ints | None = None  # the place of a correlation r, for a factor of r,
    across: Ints | None = None  # or of sqrt(1 - r ^ 2)


class Linear(NamedTuple):
    """A linear predictor. `matrices[0] @ theta[coefficients]` gives it by cell, and each further matrix gives, by
    cell, the slope on one of the animals' `covariates`."""

    coefficients: Ints
    matrices: Floats
    covariates: tuple[Floats, ...]
    effects: tuple[Effect, ...]
    columns: Ints | None = None  # if given, (cell, entry): each cell has its own places in theta


class Sessions(NamedTuple):
    """Each is 1 or 0."""

    opens: Floats  # by occasion
    closes: Floats
    together: Floats  # (occasion, occasion): they are in one session
    earlier: Floats  # and the second comes before the first
    looked: Floats  # (profile or 1, occasion, 1)


class Sharing(NamedTuple):
    """Of a `shared` parameter, whose cells fall into sets that have one value."""

    members: Ints  # (set, member): places in the flattened (profile, occasion, slot) of `everywhere`; some repeat
    set_of_cell: Ints


class Frame(NamedTuple):
    spreads: dict[str, Spread]
    linear: dict[str, Linear]
    lookups: tuple[dict[str, Lookup], ...]  # by site: the parameters that it reads,
    known: tuple[dict[str, Floats], ...]  # and all else
    waiting: Floats  # by occasion: 1 while animals can still enter later
    class_of: Ints  # by profile
    sessions: Sessions | None = None
    sharing: dict[str, Sharing] | None = None
    wider: "Frame | None" = None  # with `sharing`: that of all the data's profiles, unless this is it

    @property
    def everywhere(self) -> "Frame":
        return self if self.wider is None else self.wider

    def whole_shape(self, name: str) -> tuple[int, int, int]:
        """Of a parameter in `everywhere`."""
        return len(self.everywhere.class_of), len(self.waiting), self.spreads[name].cell.shape[2]

    @property
    def opens(self) -> Floats:
        return np.ones(len(self.waiting)) if self.sessions is None else self.sessions.opens

    def take(self, profiles: Ints) -> "Frame":
        """For these profiles, which may repeat."""

        def own(array: Tensor) -> Tensor:
            return array if array is None or len(array) == 1 else array[profiles]

        linear = {
            name: part._replace(
                covariates=tuple(map(own, part.covariates)),
                effects=tuple(effect._replace(of_animal=own(effect.of_animal)) for effect in part.effects),
            )
            for name, part in self.linear.items()
        }
        spreads = {name: spread._replace(cell=own(spread.cell)) for name, spread in self.spreads.items()}
        known = tuple({key: own(value) for key, value in site.items()} for site in self.known)
        sessions = self.sessions and self.sessions._replace(looked=own(self.sessions.looked))
        class_of = self.class_of[profiles]
        return self._replace(spreads=spreads, linear=linear, known=known, class_of=class_of, sessions=sessions)


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A model's states and cells, before it is known which cells the data can touch."""

    needs: Needs
    covariates: Covariates
    structure: Structure
    cells: Mapping[str, Cells]
    rules: Mapping[str, Rules]
    uses: list[Use]

    @property
    def graph(self) -> Graph:
        return self.needs.graph

    @cached_property
    def lookups(self) -> tuple[dict[str, Lookup], ...]:
        return tuple(
            {
                key: look_up(leaf, site, use, self.cells[leaf.name], self.covariates)
                for key, leaf in leaves(site.expr).items()
                if isinstance(leaf, Param)
            }
            for site, use in zip(self.needs.sites, self.uses, strict=True)
        )

    def place(self, use: Use, profiles: Profiles, times: Ints | None = None) -> Place:
        time = self.covariates.time
        times = use.times(time) if times is None else times
        return grid(self.covariates, profiles, times, use.slots, use.youngest(time), use.arriving, use.clock)

    def frame(self, profiles: Profiles) -> Frame:
        """All but the linear predictors."""
        known = []
        for site, use in zip(self.needs.sites, self.uses, strict=True):
            place = self.place(use, profiles)
            data = {key: leaf for key, leaf in leaves(site.expr).items() if not isinstance(leaf, Param)}
            known.append({key: np.array(place.value(leaf), ndmin=3) for key, leaf in data.items()})
        spreads = {name: self._spread(name, profiles) for name in self.cells}
        count = self.covariates.occasions
        waiting = (np.arange(count) < count - 1).astype(float)
        return Frame(spreads, {}, self.lookups, tuple(known), waiting, profiles.class_of, self._sessions)

    @cached_property
    def _sessions(self) -> Sessions | None:
        if not (time := self.covariates.time).has_sessions:
            return None
        together = 1.0 * (time.session[:, None] == time.session)
        return Sessions(
            1.0 * time.opens, 1.0 * time.closes, together, np.tril(together, -1), np.ones((1, time.count, 1))
        )

    def _spread(self, name: str, profiles: Profiles) -> Spread:
        cells, rules = self.cells[name], self.rules[name]
        fixed = ~np.isnan(rules.fixed)
        ties = [i for i, site in enumerate(self.needs.sites) if site.owner == name and site.kind == "tie"]
        return Spread(
            cell=cells.index[profiles.class_of] if len(cells.index) > 1 else cells.index,
            fixed=fixed if fixed.any() else None,
            value=np.nan_to_num(rules.fixed) if fixed.any() else None,
            borrowed={site: rules.borrowed == site for site in ties},
            families=cells.families() if cells.parameter.axis not in (None, "time") else None,
            once=1.0 * self.covariates.time.opens[None, :, None] if cells.along == SESSION else None,
        )
