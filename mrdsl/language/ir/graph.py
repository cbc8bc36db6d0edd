"""The graph IR: a checked model, with sets, `let` and `extends` all worked out."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, ConfigDict, InstanceOf

from mrdsl.errors import Span
from mrdsl.language.ir.expressions import Expr, Number, Param, Pick, show_selector

if TYPE_CHECKING:
    import networkx as nx

Expression = InstanceOf[Expr]
Location = InstanceOf[Span]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Written(Frozen):
    """What one statement of a spec gave."""

    span: Location
    layer: int = 0  # 0 in the spec that extends no other, and higher in each that builds on it, then in each change


class Edge(Written):
    source: str
    target: str
    weight: Expression | None  # None is `rest`


class Step(Frozen):
    """One block of transitions. What a source's edges leave over stays in it, unless one of them is `rest`."""

    name: str  # "" for a block with no name
    edges: tuple[Edge, ...]


class Sighting(Written):
    """One observation edge. What a source's edges leave over is the unseen code, unless one of them is `rest`."""

    source: str
    code: str
    target: str  # the state after `then`; else the source
    weight: Expression | None


class Arrival(Written):
    """A way into the model.

    Under `first_capture`, either every arrival has a code, and `state` is where an animal first seen that way starts,
    after any `then` (arrivals that follow from a code alone are listed too); or none has, and they are the mix.
    """

    state: str
    code: str | None
    weight: Expression | None  # `rest`, only under first_capture: of its code's arrivals, or of the mix


class Entry(Frozen):
    form: Literal["first_capture", "removal", "dirichlet", "superpopulation"]
    arrivals: tuple[Arrival, ...]
    pool: Expression | None = None  # of numbers and Variable("n")
    by: tuple[str, ...] | None = None
    inclusion: Expression | None = None  # only as written; a free inclusion is added when data are bound
    likelihood: Literal["full", "conditional"] | None = None  # only as written
    relative: bool = False  # the weights are scaled to sum to 1
    span: Location


class Factor(Frozen):
    """One variable of a formula's term: `sex`, `factor(age >= 1)`, `I(x ^ 2)`, `log(weight)`."""

    label: str  # its name in coefficients: `sex` for both sex and factor(sex); else as written, without spaces
    expr: Expression  # free of parameters
    categorical: bool  # factor(...), time, cohort, state, to and code; a column of text is found to be so when bound


class RandomTerm(Frozen):
    """One normal effect for each level of its groups: an intercept, or a slope."""

    groups: tuple[str, ...]  # ("time",), ("id",) or ("sex", "time")
    slope: Factor | None = None
    # With the same term of another parameter; or, as in (x | site), correlated with the intercept of its own.
    bond: Literal["", "shared", "correlated", "intercept"] = ""

    @property
    def name(self) -> str:
        """As it follows sd_."""
        return ":".join(self.groups) + (f".{self.slope.label}" if self.slope else "")

    @property
    def of_animal(self) -> bool:
        return self.groups == ("id",)

    @property
    def kind(self) -> tuple[frozenset[str], str]:
        """Equal for terms that are the same, however they were written."""
        return frozenset(self.groups), self.slope.label if self.slope else ""

    def __str__(self) -> str:
        left = f"{'1' if self.bond == 'intercept' else '0'} + {self.slope.label}" if self.slope else "1"
        return f"{self.bond if self.bond != 'intercept' else ''}({left} | {':'.join(self.groups)})"


class Formula(Frozen):
    intercept: bool = True
    terms: tuple[tuple[Factor, ...], ...] = ()  # `*` multiplied out; main effects first, as in R
    random: tuple[RandomTerm, ...] = ()
    divided: tuple[tuple[str, str], ...] = ()  # for each a / b: the label of a, and how it was written

    @property
    def factors(self) -> list[Factor]:
        """Of its terms, and of its random slopes."""
        return [*(own for term in self.terms for own in term), *(own.slope for own in self.random if own.slope)]

    @property
    def groups(self) -> list[str]:
        """What its random effects are grouped by."""
        return list(dict.fromkeys(group for term in self.random for group in term.groups))


class Parameter(Frozen):
    name: str
    type: Literal["probability", "positive", "real", "simplex", "between", "indicator"]
    axis: Literal["time", "state", "to", "code"] | None = None  # of a simplex, whose default formula is ~ axis
    bounds: tuple[Expression, Expression] | None = None  # of a between
    shared: bool = False  # of a between: cells that its formula does not tell apart all have their tightest bounds
    link: str = "logit"  # of a probability
    formula: Formula = Formula()
    span: Location


class Constraint(Written):
    """Fixes the target's cells to a number, or gives them the values of other cells. Later constraints win."""

    target: InstanceOf[Param]
    value: InstanceOf[Number] | InstanceOf[Param]


class Prior(Written):
    """Later priors win where they overlap."""

    parameter: str
    part: str | None  # `baseline`, `sd_time`, or a term: its factors' labels joined by ":"
    selector: tuple[InstanceOf[Pick], ...]
    distribution: str
    arguments: tuple[float, ...]

    @property
    def target(self) -> str:
        return self.parameter + (f".{self.part}" if self.part else "") + show_selector(self.selector)

    def __str__(self) -> str:
        return f"{self.target} ~ {self.distribution}({', '.join(f'{value:g}' for value in self.arguments)})"


class Derived(Frozen):
    name: str
    expr: Expression
    span: Location


class Accounts(Frozen):
    """What the reported -2lnL and AICc are made of. None of it changes an estimate."""

    sample_size: Expression | None = None  # of animals, occasions, and captures and releases of Labels or of any code
    constants: Literal["default", "none"] = "default"
    censoring: str | None = None  # the parameter that is the chance of being followed


class Graph(Frozen):
    name: str
    states: tuple[str, ...]
    parameters: tuple[Parameter, ...]  # each after those that its bounds and ties use; else as written
    entry: Entry
    steps: tuple[Step, ...]
    sightings: tuple[Sighting, ...]
    unseen: str = "0"
    lost: tuple[tuple[str, ...], ...] = ()  # a lost animal's last code, then the others whose chances it takes too
    lost_guessed: bool = False  # from the codes, since the spec does not say
    alike: tuple[tuple[str, str], ...] = ()  # a code that data or models may lack, and the one that then stands for it
    family: tuple[str, ...] = ()  # the states that stand for the codes of the data
    needs_sessions: bool = False
    accounts: Accounts = Accounts()
    notes: tuple[str, ...] = ()  # what is legal, but probably not meant
    constraints: tuple[Constraint, ...] = ()
    priors: tuple[Prior, ...] = ()
    size_priors: tuple[Prior, ...] = ()  # on the number ever present; `parameter` is its name among the derived
    derived: tuple[Derived, ...] = ()  # each after those that it uses; else as written

    @property
    def codes(self) -> tuple[str, ...]:
        """Every code, the unseen one first."""
        arrivals = (arrival.code for arrival in self.entry.arrivals if arrival.code is not None)
        return tuple(dict.fromkeys([self.unseen, *(sighting.code for sighting in self.sightings), *arrivals]))

    @property
    def stand_ins(self) -> dict[str, str]:
        """For each `alike` code that the model lacks, the one as which it is read."""
        return {code: other for code, other in self.alike if code not in self.codes}

    def parameter(self, name: str) -> Parameter:
        return next(parameter for parameter in self.parameters if parameter.name == name)

    def edges(self) -> Iterator[Arrival | Edge | Sighting]:
        """All that has a weight."""
        yield from self.entry.arrivals
        for step in self.steps:
            yield from step.edges
        yield from self.sightings

    def life_cycle(self) -> "nx.MultiDiGraph":
        """The states, joined by transitions and by `then`. Each link holds its Edge or Sighting as `edge`."""
        import networkx as nx

        cycle = nx.MultiDiGraph()
        cycle.add_nodes_from(self.states)
        for edge in self.edges():
            if isinstance(edge, Edge) or (isinstance(edge, Sighting) and edge.target != edge.source):
                cycle.add_edge(edge.source, edge.target, edge=edge)
        return cycle
