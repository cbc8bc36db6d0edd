"""The prior of each entry of theta: the spec's, or the default."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.covariates.places import picked
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.constraints import select
from mrdsl.bind.parameters.design import by_part
from mrdsl.bind.parameters.terms import BASELINE, Coefficient
from mrdsl.errors import Fault, SpecError, listing, nearest
from mrdsl.language.ir.evaluate import constant_bounds
from mrdsl.language.ir.expressions import SESSION, show_selector
from mrdsl.language.ir.graph import Prior


class Law(NamedTuple):
    distribution: str
    arguments: tuple[float, ...]
    written: bool = False

    def __str__(self) -> str:
        return f"{self.distribution}({', '.join(f'{x:g}' for x in self.arguments)})"


_COEFFICIENT, _CORRELATION = Law("Normal", (0, 1.5)), Law("Uniform", (-1, 1))
_DEFAULTS = {
    "probability": Law("Uniform", (0, 1)),
    "between": Law("Uniform", (0, 1)),
    "positive": Law("LogNormal", (0, 1.5)),
    "real": _COEFFICIENT,
    "simplex": Law("Dirichlet", (1,)),
    "indicator": Law("Bernoulli", (0.5,)),
}


@dataclass(frozen=True, eq=False)
class Variate:
    """Random variables with one law, and the entries of theta that they stand for."""

    parameter: str
    part: str  # "" for the cells themselves
    law: Law
    labels: tuple[str, ...]
    places: Ints  # for a Dirichlet (simplex, member), with -1 for the reference, which comes first
    link: str = "identity"  # that, "positive" for a log, or one of a probability
    bounds: tuple[float, float] = (0.0, 1.0)  # of a logit
    cells_in_member: Floats | None = None  # of a Dirichlet: tied cells are one member, and share it equally
    remark: str = ""

    def __str__(self) -> str:
        name = f"{self.parameter}.{self.part}" if self.part else self.parameter
        remarks = [remark for remark in ("" if self.law.written else "default", self.remark) if remark]
        return f"{name} ~ {self.law}" + (f"  ({'; '.join(remarks)})" if remarks else "")


class Priors(NamedTuple):
    variates: list[Variate]
    mixing: dict[str, Floats]  # where the variates are not the entries of theta themselves, the matrix that gives those
    used: set[int]  # the places among the graph's priors of those that some variate has


def resolve_priors(layout: Layout) -> Priors:
    variates: list[Variate] = []
    mixing, used = {}, set[int]()
    for name in layout.designs:
        resolver = _Resolver(layout, name)
        own, matrix = resolver.fixed_effects()
        variates += [*own, *resolver.standard_deviations()]
        used |= resolver.used
        if matrix is not None and not np.allclose(matrix, np.eye(len(matrix))):
            mixing[name] = matrix
    return Priors(variates, mixing, used)


class _Resolver:
    def __init__(self, layout: Layout, name: str) -> None:
        self.layout, self.name, self.design = layout, name, layout.designs[name]
        self.cells, self.rules = layout.skeleton.cells[name], layout.skeleton.rules[name]
        self.parameter = self.cells.parameter
        self.priors = [prior for prior in layout.graph.priors if prior.parameter == name]
        self.used: set[int] = set()
        self.sds = [f"{kind}_{term.name}" for term in self.parameter.formula.random for kind in ("sd", "cor")]
        bounds = constant_bounds(self.parameter)
        self.default = Law("Uniform", bounds) if bounds else _DEFAULTS[self.parameter.type]
        self.bounds = bounds or (0.0, 1.0)
        self.moving = self.parameter.type == "between" and not bounds

    def _refuse(self, prior: Prior, cause: str, remedy: str) -> SpecError:
        return SpecError(Fault(cause, prior.span, remedy))

    def _use(self, prior: Prior | None, default: Law) -> Law:
        if prior is None:
            return default
        self.used.add(self.layout.graph.priors.index(prior))
        return _law(prior)

    def _natural(self, part: str, law: Law, labels: list[str], places: list[int], remark: str = "") -> Variate:
        links = {"probability": self.parameter.link, "between": "logit", "positive": "positive"}
        remark = "on its place between its bounds" if self.moving else remark
        link = links.get(self.parameter.type, "identity")
        return Variate(self.name, part, law, tuple(labels), np.array(places), link, self.bounds, remark=remark)

    def standard_deviations(self) -> Iterator[Variate]:
        """And correlations. What two parameters have in common belongs to the one that brings it."""
        for random in self.design.random:
            if random.origin.own.partition(".")[0] == self.name:
                default = Law("HalfNormal", (float(f"{1 / random.size:.2g}"),))
                yield self._of_effect(f"sd_{random.name}", random.log_sd, default, "positive", (0, 1))
            if random.origin.lead and random.correlation is not None:
                yield self._of_effect(f"cor_{random.name}", random.correlation, _CORRELATION, "logit", (-1, 1))

    def _of_effect(self, part: str, place: int, default: Law, link: str, bounds: tuple[float, float]) -> Variate:
        names = self.layout.names_of_place[place]
        own = [prior for prior in self.layout.graph.priors if f"{prior.parameter}.{prior.part}" in names]
        for prior in (prior for prior in own if prior.selector):
            raise self._refuse(prior, f"{self.name}.{part} is one number", "Drop the selector.")
        law = self._use(own[-1] if own else None, default)
        return Variate(self.name, part, law, (f"{self.name}.{part}",), np.array([place]), link, bounds)

    def fixed_effects(self) -> tuple[list[Variate], Floats | None]:
        if not self.design.places.size:
            return [], None
        for prior in self.priors:
            if self.moving and prior.part in (None, BASELINE):
                cause = f"the bounds of {self.name} move with other parameters, so it cannot have a prior of its own"
                raise self._refuse(prior, cause, "Remove it: the default is uniform between the bounds.")
        on_terms = any(prior.part not in (None, *self.sds) for prior in self.priors)
        if self.design.own_cells is not None and not self.design.random and not on_terms:
            if self.parameter.type != "simplex":
                return self._on_cells(), None
            if (simplexes := self._on_simplexes()) is not None:
                return simplexes, None
        return self._on_coefficients()

    def _prior_of_cells(self) -> dict[int, Prior]:
        """By root cell. The later holds."""
        priors: dict[int, Prior] = {}
        for prior in (prior for prior in self.priors if prior.part is None):
            chosen = select(self.cells, prior.selector, self.layout.covariates, prior.span)
            priors |= dict.fromkeys(self.rules.root[chosen].tolist(), prior)
        return priors

    def _label(self, cell: int) -> str:
        return self.cells.label(cell, self.layout.covariates)

    def _order(self, cells: Ints) -> str:
        axis = str(self.cells.along)
        return listing(self.layout.covariates.levels[axis][level] for level in self.cells.coordinates[axis][cells])

    def _on_cells(self) -> list[Variate]:
        assert self.design.own_cells is not None
        priors, own = self._prior_of_cells(), self.design.own_cells.tolist()
        grouped: dict[Law, list[int]] = {}
        for j, cell in enumerate(own):
            grouped.setdefault(self._use(priors.get(cell), self.default), []).append(j)
        found = []
        for law, members in grouped.items():
            labels = [self._label(own[j]) for j in members]
            remark = f"for {listing(labels, 4)}" if len(grouped) > 1 else ""
            found.append(self._natural("", law, labels, self.design.places[members].tolist(), remark))
        return found

    def _on_simplexes(self) -> list[Variate] | None:
        """None if ties make simplexes overlap, so that they cannot each have a Dirichlet."""
        assert self.design.own_cells is not None
        rules, priors = self.rules, self._prior_of_cells()
        place = dict(zip(self.design.own_cells.tolist(), self.design.places.tolist(), strict=True))
        live = self.layout.reach.touched[self.name] & rules.free
        simplexes: dict[tuple[int, ...], tuple[Law, list[int], str]] = {}
        remarks: dict[tuple[int, ...], str] = {}
        for family in np.unique(rules.family[live]):
            # In the order in which a result lists them, which is that of a Dirichlet's numbers.
            cells = np.flatnonzero(live & (rules.family == family))
            members = [place.get(root, -1) for root in rules.root[cells].tolist()]
            order = sorted(set(members))
            own = [self._use(priors.get(root), self.default) for root in rules.root[cells].tolist()]
            for law in own:
                if len(law.arguments) not in (1, len(cells)):
                    cause = f"{law} has {len(law.arguments)} numbers, but {self.name} has {len(cells)} free cells"
                    raise self._refuse(
                        self.priors[-1], cause, f"Give one number, or one for each of {self._order(cells)}."
                    )
            alphas = {
                m: law.arguments[i % len(law.arguments)] for i, (m, law) in enumerate(zip(members, own, strict=True))
            }
            law = Law("Dirichlet", tuple(alphas[member] for member in order), any(law.written for law in own))
            if len(order) > 1:
                simplexes[tuple(order)] = law, [members.count(member) for member in order], self._label(cells[0])
                remarks[tuple(order)] = f"in the order {self._order(cells[[members.index(m) for m in order]])}"
        if sum(len(order) - 1 for order in simplexes) != len(place):
            self.used.clear()
            return None
        grouped: dict[Law, list[tuple[int, ...]]] = {}
        for key, (law, _, _) in simplexes.items():
            grouped.setdefault(law, []).append(key)
        return [
            Variate(
                self.name,
                "",
                law._replace(arguments=law.arguments[:1]) if len(set(law.arguments)) == 1 else law,
                tuple(simplexes[key][2] for key in keys),
                np.array(keys),
                cells_in_member=np.array([simplexes[key][1] for key in keys], dtype=float),
                remark=remarks[keys[0]] if len(set(law.arguments)) > 1 else "",
            )
            for law, keys in grouped.items()
        ]

    def _on_coefficients(self) -> tuple[list[Variate], Floats]:
        design = self.design
        parts, priors = by_part(design.coefficients), dict[int, Prior]()
        for prior in (prior for prior in self.priors if prior.part not in self.sds):
            part = prior.part or BASELINE
            if part == BASELINE and (prior.selector or self.parameter.type == "simplex" or BASELINE not in parts):
                cause = f"the cells of {self.name} are not each free, so {self.name}{show_selector(prior.selector)} "
                own_parts = listing(f"{self.name}.{other}" for other in parts)
                remedy = f"Give each cell its own value, or put priors on its parts: {own_parts}."
                if self.parameter.type == "simplex" and _law(prior).arguments == (1,):
                    self._use(prior, self.default)
                    continue  # It only repeats the default, which gives way to a formula.
                raise self._refuse(prior, cause + "cannot have a prior", remedy)
            if part not in parts:
                cause = f"with these data and constraints there is no {self.name}.{part}"
                raise self._refuse(prior, cause, nearest(part, parts))
            priors |= {j: prior for j in parts[part] if self._chosen(design.coefficients[j], prior)}
        laws = {j: self._use(prior, _COEFFICIENT) for j, prior in priors.items()}
        # A written prior is on the coefficient in the user's units, and a default on the centred and scaled one.
        as_user = np.array([j in laws or design.own_cells is not None for j in range(len(design.places))])
        matrix = np.linalg.inv(np.where(as_user[:, None], design.to_user, np.eye(len(as_user))))
        scaled = not np.allclose(design.to_user, np.eye(len(as_user))) and design.own_cells is None
        found = []
        for part, members in parts.items():
            natural = part == BASELINE and self.parameter.type != "simplex"
            default = self.default if natural else _COEFFICIENT
            for law in dict.fromkeys(laws.get(j, default) for j in members):
                own = [j for j in members if laws.get(j, default) == law]
                labels, places = [f"{self.name}.{design.coefficients[j]}" for j in own], design.places[own]
                if natural:
                    remark = "at the means of the covariates" * (scaled and not law.written)
                    found.append(self._natural(part, law, labels, places.tolist(), remark))
                else:
                    per_sd = not law.written and design.own_cells is None and design.to_user[own[0], own[0]] != 1
                    remark = "for each standard deviation" * bool(per_sd)
                    shown = "intercept" if part == BASELINE else part
                    found.append(Variate(self.name, shown, law, tuple(labels), places, remark=remark))
        return found, matrix

    def _chosen(self, coefficient: Coefficient, prior: Prior) -> bool:
        own = {axis.name: axis.levels[i] for axis, i in zip(coefficient.axes, coefficient.levels, strict=True)}
        covariates = self.layout.covariates
        for pick in map(self.cells.own, prior.selector):
            if pick.axis in own and pick.axis not in covariates.levels:
                if own[pick.axis] not in pick.labels:
                    return False
                continue
            if pick.axis not in own:
                raise self._refuse(
                    prior, f"{self.name}.{prior.part} does not vary by {pick.axis}", "Drop the selector."
                )
            last = self.cells.use.last
            last = covariates.time.session[last] if pick.axis == SESSION in covariates.built_in else last
            levels = picked(pick, covariates, last, prior.span)
            if own[pick.axis] not in [covariates.levels[pick.axis][i] for i in levels]:
                return False
        return True


def _law(prior: Prior) -> Law:
    return Law(prior.distribution, prior.arguments, written=True)
