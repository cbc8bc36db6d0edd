"""What mrdsl asks of a backend. Each is a package under mrdsl.backends, with the modules `write` and `backend`."""

import importlib
import importlib.util
import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

from mrdsl.arrays import Floats
from mrdsl.errors import Fault, MrdslError, nearest

if TYPE_CHECKING:
    from mrdsl.bind.problem import Problem
    from mrdsl.flocks.grid import Flock
    from mrdsl.ir.graph import Graph
    from mrdsl.results.estimate import Outcome
    from mrdsl.syntax.source import Source

INTERVALS = ("auto", "wald", "profile", "bootstrap")


@dataclass(frozen=True)
class Options:
    """Of a fit. A backend reads those that apply to it."""

    seed: int | None = None
    starts: int | None = None
    ci: str = "auto"  # Wald, but a profile for an estimate on a boundary
    replicates: int = 500  # of a bootstrap
    chat: float = 1.0
    draws: int = 2000
    tune: int = 1000
    chains: int = 4
    cores: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        least = {"seed": 0, "starts": 1, "replicates": 20, "draws": 10, "tune": 10, "chains": 1, "cores": 1}
        for name, value in ((name, getattr(self, name)) for name in least):
            if value is not None and not (hasattr(value, "__index__") and value >= least[name]):
                raise MrdslError(Fault(f"{name} is {value!r}", None, f"Give a whole number of at least {least[name]}."))
        if self.ci not in INTERVALS:
            raise MrdslError(
                Fault(f"there is no kind of interval called '{self.ci}'", None, nearest(self.ci, INTERVALS))
            )
        if not 1 <= self.chat < math.inf:
            raise MrdslError(Fault(f"c-hat is {self.chat}", None, "Give 1 or more: an estimate below 1 is taken as 1."))


class Evaluation(NamedTuple):
    """At each of several values of theta."""

    log_likelihood: Floats
    gradient: Floats
    rows: Floats  # with counts at their expectations, as maximum likelihood gives them


class Backend(Protocol):
    """`module` is what the backend's `write` wrote, once loaded."""

    def build(self, module: ModuleType, problem: "Problem") -> Any:
        """The model in the backend's own terms."""

    def fit(self, module: ModuleType, problem: "Problem", options: Options) -> "Outcome": ...

    def evaluate(self, module: ModuleType, problem: "Problem", points: Floats) -> Evaluation: ...

    def log_probabilities(self, module: ModuleType, problem: "Problem", theta: Floats) -> Floats:
        """Of each of the problem's histories; with entry, of being real and having it."""

    def flock_log_probabilities(
        self, module: ModuleType, problem: "Problem", flocks: "Sequence[Flock]", theta: Floats
    ) -> Floats:
        """The same, for a model that uses share(...)."""


def backend_names() -> list[str]:
    import pkgutil

    return [
        found.name for found in pkgutil.iter_modules(importlib.import_module("mrdsl.backends").__path__) if found.ispkg
    ]


def _part(name: str, part: str) -> ModuleType:
    if not name.isidentifier() or importlib.util.find_spec(f"mrdsl.backends.{name}") is None:
        raise MrdslError(Fault(f"there is no backend called '{name}'", None, nearest(name, backend_names())))
    return importlib.import_module(f"mrdsl.backends.{name}.{part}")


def write_code(name: str, graph: "Graph", source: "Source") -> str:
    """This loads none of the backend's libraries."""
    return _part(name, "write").write(graph, source)


def load_backend(name: str) -> Backend:
    return cast(Backend, _part(name, "backend"))
