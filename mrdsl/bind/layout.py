"""A layout: all that a model's shape takes from a data set. Data sets of one design share it."""

import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mrdsl.arrays import Floats, Index, Ints
from mrdsl.bind.counting import Counting, find_counting, is_counted
from mrdsl.bind.covariates.columns import Covariates
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.parameters.cells import find_cells
from mrdsl.bind.parameters.constraints import apply_constraints
from mrdsl.bind.parameters.design import Design, make_design
from mrdsl.bind.parameters.frame import Frame, Skeleton
from mrdsl.bind.parameters.random import Random
from mrdsl.bind.parameters.sharing import check_can_share, find_sharing
from mrdsl.bind.parameters.theta import Deviates, Role, Theta
from mrdsl.bind.pooling import distinct
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.structure.states import expand
from mrdsl.bind.weights.reach import DRAWS, Fieldwork, Reach, find_reach
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.bases import Constants, constants
from mrdsl.language.ir.expressions import Basis, show
from mrdsl.language.ir.graph import Graph

Likelihood = Literal["first_capture", "conditional", "full", "pool"]
MOST_SWITCHES = 6
UNSEEN = "entry.unseen"


@dataclass(frozen=True, eq=False)
class Layout:
    skeleton: Skeleton
    fieldwork: Fieldwork
    reach: Reach
    designs: Mapping[str, Design]
    roles: Ints  # of each entry of theta
    owners: tuple[str, ...]  # the parameter of each
    likelihood: Likelihood
    classes: Profiles  # one for each class, with numbers at their means: where parameters are reported
    group_of_class: Ints
    groups: Mapping[str, Ints]  # for each column that abundance is kept apart by, each group's level
    deviates: Mapping[str, Deviates]
    counting: Counting | None = None
    profiles: Profiles | None = None  # the data's, where a parameter is `shared` among them
    memo: dict[Any, Any] = field(default_factory=dict)  # what later stages work out from the layout alone

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code cannot be pickled."""
        return vars(self) | {"memo": {}}

    @property
    def graph(self) -> Graph:
        return self.skeleton.graph

    @property
    def covariates(self) -> Covariates:
        return self.skeleton.covariates

    @property
    def occasions(self) -> int:
        return self.covariates.occasions

    @property
    def group_count(self) -> int:
        return int(self.group_of_class.max()) + 1

    def places(self, role: Role) -> Ints:
        return self._places[role]

    @cached_property
    def _places(self) -> dict[Role, Ints]:
        return {role: np.flatnonzero(self.roles == role) for role in Role}

    @cached_property
    def estimated(self) -> Ints:
        """The places in theta over which a likelihood is maximised."""
        return np.flatnonzero((self.roles != Role.SWITCH) & (self.roles != Role.DEVIATE))

    def group_label(self, group: Index) -> str:
        levels = self.covariates.levels
        return ", ".join(f"{name}={levels[name][level[group]]}" for name, level in self.groups.items())

    def theta_names(self) -> list[str]:
        """What each entry of theta is, on its link scale."""
        names = [f"{owner}:{Role(role).name.lower()}" for owner, role in zip(self.owners, self.roles, strict=True)]
        for name, design in self.designs.items():
            for j, (place, coefficient) in enumerate(zip(design.places, design.coefficients, strict=True)):
                cells = design.own_cells
                own = None if cells is None else self.skeleton.cells[name].label(cells[j], self.covariates)
                names[place] = own or f"{name}.{coefficient}"
            for random in design.random:
                names[random.log_sd] = f"{name}.sd_{random.name}"
                if random.origin.lead and random.correlation is not None:
                    names[random.correlation] = f"{name}.cor_{random.name}"
        return names

    def correlation_of(self, random: Random) -> int | None:
        """Its place in theta, if the effect is either one of a pair that reports it."""
        return self.deviates[random.origin.own].correlation if random.term.bond else None

    @cached_property
    def names_of_place(self) -> dict[int, list[str]]:
        """Of each standard deviation and correlation in theta: its rows. Two parameters can have one in common."""
        names: dict[int, list[str]] = {}
        for name, random in ((name, own) for name, design in self.designs.items() for own in design.random):
            names.setdefault(random.log_sd, []).append(f"{name}.sd_{random.name}")
            if (place := self.correlation_of(random)) is not None:
                names.setdefault(place, []).append(f"{name}.cor_{random.name}")
        return names

    @cached_property
    def bases(self) -> dict[str, Constants]:
        """The knots and centres that its formulas have, as "phi.bs(weight,df=4)"."""
        factors = [(name, factor) for name, design in self.designs.items() for factor in design.formula.factors]
        return {
            f"{name}.{factor.label}": constants(factor.expr)
            for name, factor in factors
            if isinstance(factor.expr, Basis) and factor.expr.is_settled and not factor.expr.raw
        }

    def frame(self, profiles: Profiles) -> Frame:
        frame = self._frame(profiles)
        return frame if self._wider is None else frame._replace(sharing=self._wider.sharing, wider=self._wider)

    def varied(self, **changes: Any) -> "Layout":
        """A shared parameter keeps the bounds that the data gave it."""
        other = replace(self, memo={}, **changes)
        vars(other)["_wider"] = self._wider
        return other

    @cached_property
    def _wider(self) -> Frame | None:
        if (profiles := self.profiles) is None:
            return None
        names = [own.name for own in self.graph.parameters if own.shared]
        sharing = {n: find_sharing(self.skeleton, n, self.reach.touched[n], profiles.class_of) for n in names}
        return self._frame(profiles)._replace(sharing=sharing)

    def _frame(self, profiles: Profiles) -> Frame:
        linear = {name: design.linear(self.skeleton, name, profiles) for name, design in self.designs.items()}
        frame = self.skeleton.frame(profiles)._replace(linear=linear, waiting=self._waiting)
        if frame.sessions is None or self.fieldwork.looked.all():
            return frame
        looked = 1.0 * self.fieldwork.looked[profiles.class_of, :, None]
        return frame._replace(sessions=frame.sessions._replace(looked=looked))

    @cached_property
    def report_frame(self) -> Frame:
        return self.frame(self.classes)

    @cached_property
    def reported(self) -> Profiles:
        """Where the rows of a result are worked out: the classes, and then the classes again at each combination of
        the values that derived quantities select, as in phi[weight = 15]."""
        pins, classes = self.covariates.pins, self.classes
        if not pins:
            return classes
        settings = list(itertools.product(*([np.nan, *map(float, labels)] for labels in pins.values())))
        tiled = classes.take(np.tile(np.arange(len(classes)), len(settings)))
        numbers = dict(tiled.numbers)
        for name, values in zip(pins, np.repeat(settings, len(classes), axis=0).T, strict=True):
            numbers[name] = np.where(np.isnan(values)[:, None], numbers[name], values[:, None])
        return replace(tiled, numbers=numbers)

    @cached_property
    def rows_frame(self) -> Frame:
        return self.frame(self.reported) if self.covariates.pins else self.report_frame

    @cached_property
    def _waiting(self) -> Floats:
        """Once nobody can enter, "not yet" must go, or it would keep a long unseen run from being rescaled."""
        entering = self.reach.possible[:, :, self.skeleton.structure.columns.entering].any(axis=(0, 2))
        return (np.arange(self.occasions) < np.flatnonzero(entering).max(initial=0)).astype(float)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for layouts of one model that differ in nothing but the numbers in their frames."""
        parts: list[Any] = [
            self.likelihood,
            self.roles,
            self.group_of_class,
            dict(self.groups),
            describe(self.covariates),
            self.counting,
        ]
        for name, cells in self.skeleton.cells.items():
            design = self.designs[name]
            parts += [cells.index, dict(cells.coordinates), self.reach.touched[name], design.coefficients]
            parts += [(self.correlation_of(own), own.levels, own.places, own.lead_places) for own in design.random]
        return digest(parts)


def digest(parts: Any) -> str:
    """A hash of nested containers of arrays and plain values."""
    hashed = hashlib.blake2b(digest_size=20)

    def add(part: Any) -> None:
        if isinstance(part, np.ndarray):
            hashed.update(f"{part.dtype.str}{part.shape}".encode() + part.tobytes())
        elif isinstance(part, dict):
            add(list(part.items()))
        elif isinstance(part, list | tuple) and not all(isinstance(item, str) for item in part):
            hashed.update(b"(")
            for item in part:
                add(item)
            hashed.update(b")")
        else:
            hashed.update(repr(part).encode(errors="backslashreplace"))

    add(parts)
    return hashed.hexdigest()


def describe(covariates: Covariates) -> list[Any]:
    """What is needed to tell one set of covariates of a model from another."""
    by_occasion = {name: (column.text, column.numbers) for name, column in covariates.by_occasion.items()}
    selected = [covariates.selected, covariates.pins]
    said = [covariates.notes, [str(fault) for fault in covariates.faults]]
    times = [repr(covariates.time), by_occasion, covariates.gaps]
    return [times, covariates.levels, sorted(covariates.numeric), covariates.by, selected, said]


def make_layout(
    needs: Needs, covariates: Covariates, profiles: Profiles, animals: Floats, fieldwork: Fieldwork
) -> Layout:
    """`animals` is the number in each profile."""
    count = len(fieldwork.looked)
    means = {name: np.average(values, axis=0, weights=animals) for name, values in profiles.numbers.items()}
    means |= {show(share): np.zeros(1) for share in needs.shares}
    classes = Profiles(profiles.classes, np.arange(count), {n: np.tile(m, (count, 1)) for n, m in means.items()})
    structure = expand(needs, covariates.time)
    cells, uses = find_cells(needs, covariates, structure, classes)
    rules = {name: apply_constraints(own, needs, covariates) for name, own in cells.items()}
    skeleton = Skeleton(needs, covariates, structure, cells, rules, uses)
    reach = find_reach(skeleton, _trials(needs, profiles, means, count), fieldwork)
    theta = Theta()
    designs = {name: make_design(skeleton, name, reach.touched[name], profiles, animals, theta) for name in cells}
    if theta.roles.count(Role.SWITCH) > MOST_SWITCHES:
        cause = f"the model has {theta.roles.count(Role.SWITCH)} indicators; the most is {MOST_SWITCHES}"
        span = needs.graph.parameter(theta.owners[theta.roles.index(Role.SWITCH)]).span
        raise SpecError(Fault(cause, span, "Every setting of them is fitted in turn. Fix some with constraints."))
    first, group_of_class = distinct(count, [profiles.classes[name] for name in covariates.by])
    groups = {name: profiles.classes[name][first, 0] for name in covariates.by}
    likelihood = _likelihood(needs.graph, covariates, profiles)
    if likelihood == "full":
        theta.add(Role.UNSEEN, UNSEEN, len(first))
    counting = None
    if is_counted(needs.graph):
        counting = find_counting(skeleton, reach.possible, fieldwork.looked, group_of_class)
    if counting and needs.graph.entry.likelihood == "full":
        places = np.full(counting.possible.shape, -1)
        places[counting.possible] = theta.add(Role.UNSEEN, UNSEEN, int(counting.possible.sum()))
        counting = counting._replace(unseen=places)
    among = None
    for parameter in (parameter for parameter in needs.graph.parameters if parameter.shared):
        check_can_share(skeleton, parameter.name)
        among = profiles if profiles.numbers else classes
    roles, owners = np.array(theta.roles, dtype=int), tuple(theta.owners)
    where = classes, group_of_class, groups
    return Layout(
        skeleton, fieldwork, reach, designs, roles, owners, likelihood, *where, theta.deviates, counting, among
    )


def _trials(needs: Needs, profiles: Profiles, means: Mapping[str, Floats], classes: int) -> Profiles:
    """For each class, profiles whose numbers run from the least in the data to the most."""
    numbers: dict[str, Floats] = {}
    for name, values in profiles.numbers.items():
        ranked = np.sort(values, axis=0)[np.linspace(0, len(values) - 1, DRAWS - 1).round().astype(int)]
        # Rolled, so that two columns are not always high together.
        numbers[name] = np.tile(np.roll(np.vstack([ranked, means[name]]), 3 * len(numbers), axis=0), (classes, 1))
    numbers |= {show(share): np.tile(np.linspace(0, 1, DRAWS), classes)[:, None] for share in needs.shares}
    return Profiles(profiles.classes, np.repeat(np.arange(classes), DRAWS), numbers)


def _likelihood(graph: Graph, covariates: Covariates, profiles: Profiles) -> Likelihood:
    entry = graph.entry
    if entry.form == "first_capture":
        return "first_capture"
    unknown = sorted({*profiles.numbers, *profiles.classes} - set(covariates.by))
    if unknown and (entry.pool is not None or entry.likelihood == "full"):
        cause = f"this entry counts the animals that were never seen, and their {listing(unknown)} is not known"
        remedy = (
            "For a class such as sex, put it in factor(...) and in `by`. "
            "For a number, use `entry superpopulation(likelihood = conditional)`, as popan does by itself."
        )
        raise SpecError(Fault(cause, entry.span, remedy))
    if entry.pool is not None:
        return "pool"
    return "conditional" if unknown or entry.likelihood == "conditional" else "full"
