"""What mrdsl asks of a backend.

A backend is a package with three parts, so that its libraries are loaded only when it has to compute:

- `TRAITS`, a `Traits`, in its `__init__`;
- the module `write`, whose `write(graph, source)` gives the source of a model's module;
- the module `backend`, whose functions are those of a `Maximiser` or of a `Sampler`.

Ours lie under mrdsl.backends. Another distribution adds one by an entry point in the group "mrdsl.backends".
"""

import importlib
import importlib.util
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

from mrdsl.arrays import Floats
from mrdsl.errors import Fault, MrdslError, nearest

if TYPE_CHECKING:
    import numpy as np

    from mrdsl.bind.flocks.grid import Flock
    from mrdsl.bind.problem import Problem
    from mrdsl.bind.sizes import SizePrior
    from mrdsl.inference.estimate import Outcome
    from mrdsl.inference.options import Options
    from mrdsl.language.ir.graph import Graph
    from mrdsl.language.syntax.source import Source

# Which backend is used where mrdsl needs one of a kind, and the user has named none.
MAXIMISER, SAMPLER = "jax", "pymc"
_GROUP = "mrdsl.backends"


class Traits(NamedTuple):
    """What is known of a backend without loading its libraries."""

    title: str  # as headings give it
    posterior: bool  # it is a Sampler, and not a Maximiser
    packages: Mapping[str, str] = {}  # that a methods paragraph cites: the name in print of each distribution
    algorithm: str = ""  # of a sampler, as it follows "by"


class Evaluation(NamedTuple):
    """At each of several values of theta."""

    log_likelihood: Floats  # (point,)
    gradient: Floats  # (point, entry)
    rows: Floats  # (point, row), with counts at their expectations, as maximum likelihood gives them


class Estimability(NamedTuple):
    parameters: int
    estimable: int
    confounded: list[str]  # the labels of rows
    explanations: list[str]


class LeftOut(NamedTuple):
    """Leave-one-out prediction, by pooled history or by flock."""

    left_out: Floats  # the log predictive density when it is left out,
    within: Floats  # and when it is not
    pareto_k: Floats


class PriorPoint(NamedTuple):
    theta: Floats
    variables: list[tuple[Floats, float]]  # each random number, or simplex, and the log of its prior density
    sizes: Sequence["SizePrior"] = ()  # the priors on the number ever present,
    size_factor: float = 0.0  # and what they add to the log density


class Backend(Protocol):
    """`module` is what the backend's `write` wrote, once loaded."""

    def build(self, module: ModuleType, problem: "Problem") -> Any:
        """The model in the backend's own terms."""

    def fit(self, module: ModuleType, problem: "Problem", options: "Options") -> "Outcome":
        """With `draws` if it is a Sampler, and otherwise without."""

    def evaluate(self, module: ModuleType, problem: "Problem", points: Floats) -> Evaluation:
        """`points` is (point, entry of theta)."""

    def log_probabilities(self, module: ModuleType, problem: "Problem", theta: Floats) -> Floats:
        """Of each of the problem's histories; with entry, of being real and having it."""

    def flock_log_probabilities(
        self, module: ModuleType, problem: "Problem", flocks: "Sequence[Flock]", theta: Floats
    ) -> Floats:
        """The same, for a model that uses share(...)."""


class Maximiser(Backend, Protocol):
    def estimable(self, module: ModuleType, problem: "Problem") -> Estimability:
        """What any amount of data of this design could estimate. Indicators are at 1."""


class Sampler(Backend, Protocol):
    def container(self, module: ModuleType, problem: "Problem", outcome: "Outcome") -> Any:
        """The draws for ArviZ, with each animal's log-likelihood if the backend can give it."""

    def loo(self, module: ModuleType, problem: "Problem", outcome: "Outcome") -> LeftOut:
        """For ranking models."""

    def prior_point(self, module: ModuleType, problem: "Problem", rng: "np.random.Generator") -> PriorPoint:
        """At an arbitrary point, for `crosscheck`."""


def _from_outside() -> dict[str, str]:
    """The package of each backend that another distribution declares."""
    from importlib.metadata import entry_points

    return {point.name: point.module for point in entry_points(group=_GROUP)}


def backend_names() -> list[str]:
    import pkgutil

    ours = pkgutil.iter_modules(importlib.import_module(_GROUP).__path__)
    return [*(found.name for found in ours if found.ispkg), *_from_outside()]


def _package(name: str) -> str:
    # Ours come first, since reading every distribution's entry points would slow each start.
    if name.isidentifier() and importlib.util.find_spec(f"{_GROUP}.{name}"):
        return f"{_GROUP}.{name}"
    if package := _from_outside().get(name):
        return package
    raise MrdslError(Fault(f"there is no backend called '{name}'", None, nearest(name, backend_names())))


def traits_of(name: str) -> Traits:
    return cast(Traits, importlib.import_module(_package(name)).TRAITS)


def write_code(name: str, graph: "Graph", source: "Source") -> str:
    return importlib.import_module(f"{_package(name)}.write").write(graph, source)


def load_backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"{_package(name)}.backend"))


def load_maximiser(name: str) -> Maximiser:
    return cast(Maximiser, load_backend(name))


def load_sampler(name: str) -> Sampler:
    return cast(Sampler, load_backend(name))
