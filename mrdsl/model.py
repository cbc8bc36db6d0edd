"""A model: a checked spec, and all that can be done with it."""

import html
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.analyse import analyse
from mrdsl.backend import Options, load_backend, write_code
from mrdsl.bind.needs import Needs
from mrdsl.bind.problem import Binder, Problem
from mrdsl.data.dataset import Data
from mrdsl.emit.module import load_module
from mrdsl.errors import Fault, MrdslError
from mrdsl.results.fit import Fit
from mrdsl.syntax.library import load_source, text_source
from mrdsl.syntax.source import Source

if TYPE_CHECKING:
    import pandas as pd

    from mrdsl.crosscheck import Crosscheck
    from mrdsl.diagnose.planned import Estimable
    from mrdsl.simulation.simulate import Simulation, Simulator
    from mrdsl.simulation.truth import TrueValues


def load(spec: "str | PathLike[str]") -> "Model":
    """The model in a .mr file, or in the library under this name."""
    return Model(load_source(spec))


def parse(text: str) -> "Model":
    """The model that this text describes."""
    return Model(text_source(text))


def as_data(data: Any) -> Data:
    if isinstance(data, Data):
        return data
    from mrdsl.data.reader import read

    return read(data)


class Model:
    """Never changed: `set` and `prior` give a new one. Wherever `data` is asked for, it is what `mrdsl.read` gave, or
    anything that it reads with no options."""

    def __init__(self, source: Source, modules: Mapping[str, ModuleType] | None = None) -> None:
        self.source, self.graph = source, analyse(source)
        self._modules = dict(modules or {})

    def __reduce__(self) -> tuple[type, tuple[Source]]:
        return Model, (self.source,)

    @property
    def name(self) -> str:
        return self.graph.name

    def set(self, *changes: str) -> "Model":
        """With other formulas ("phi ~ time") or further constraints ("p[time=1] = p[time=2]")."""
        return Model(replace(self.source, changes=(*self.source.changes, *changes)))

    def prior(self, *priors: str) -> "Model":
        """With other priors ("phi ~ Beta(2, 2)")."""
        return Model(replace(self.source, priors=(*self.source.priors, *priors)))

    def code(self, backend: str = "jax") -> str:
        """The Python module that the backend runs."""
        return write_code(backend, self.graph, self.source)

    def module(self, backend: str) -> ModuleType:
        if backend not in self._modules:
            self._modules[backend] = load_module(self.code(backend))
        return self._modules[backend]

    @cached_property
    def binder(self) -> Binder:
        return Binder(Needs(self.graph))

    def bind(self, data: Any, drop_impossible: bool = False) -> Problem:
        return self.binder.bind(as_data(data), drop_impossible)

    def compile(self, backend: str, data: Any, *, drop_impossible: bool = False) -> Any:
        """For "pymc", a pm.Model. For "jax", the log-likelihood as a pure function of a vector on the link scale, whose
        `names` label the vector and whose `start` is one."""
        problem = self.bind(data, drop_impossible)
        return load_backend(backend).build(self.module(backend), problem)

    def fit(
        self,
        data: Any,
        backend: str = "jax",
        *,
        drop_impossible: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> Fit:
        """Options: `seed` and `progress`; for "jax", `starts`, `chat`, `ci` and, for ci="bootstrap", `replicates`,
        `workers` and `scheduler`; for "pymc", `draws`, `tune`, `chains` and `cores`."""
        if options.get("seed") is None:
            # A fit always has a seed, so that it can be run again. Maximum likelihood gives one answer by default.
            options["seed"] = 0 if backend == "jax" else secrets.randbelow(2**31)
        settings, problem = Options(**options), self.bind(data, drop_impossible)
        if backend != "jax" and settings.chat != 1:
            raise MrdslError(
                Fault("c-hat does not apply to a posterior", None, "Leave it out, or use maximum likelihood.")
            )
        fit = Fit(self, backend, problem, settings, load_backend(backend).fit(self.module(backend), problem, settings))
        if settings.ci == "bootstrap" and fit.outcome.draws is None and fit.converged:
            from mrdsl.results.bootstrap import with_bootstrap_intervals

            return replace(fit, outcome=with_bootstrap_intervals(fit, workers, scheduler))
        return fit

    def estimable(self, occasions: int, **plan: Any) -> "Estimable":
        """What a study of this many occasions could estimate. The plan is as for `simulate`, without the animals."""
        from mrdsl.diagnose.planned import estimable

        return estimable(self, occasions, **plan)

    def crosscheck(
        self, data: Any, *, quick: bool = False, drop_impossible: bool = False, **options: Any
    ) -> "Crosscheck":
        """Hold the backends against each other. `quick` leaves out the fits, and makes the exact checks alone."""
        from mrdsl.crosscheck import crosscheck

        return crosscheck(self, self.bind(data, drop_impossible), Options(**options), quick)

    @cached_property
    def derive(self) -> Any:
        """The generated `derived`, which is the same for every backend and needs none of them."""
        from mrdsl.emit.module import write_derived

        return load_module(write_derived(self.graph)).derived

    def simulate(
        self, true: "TrueValues" = (), *, occasions: int, seed: int | None = None, fill: bool = False, **plan: Any
    ) -> "Simulation":
        """Draw a data set. `true` is as in {"phi": 0.7, "b": [0.4, 0.3, 0.3], "p[sex=M]": 0.5, "phi.weight": 0.2};
        with `fill`, what it leaves out takes an ordinary value. The plan has:

        animals: in each group, or a list by group. With entry, those ever present; under first_capture, those marked,
            spread evenly over all occasions but the last.
        releases: under first_capture, in place of `animals`: those marked on each occasion, in each group.
        first: the share of first sightings that have each code, as {"A": 2, "B": 1}. By default, equal.
        groups: as {"sex": ["M", "F"]}.
        covariates: as {"weight": "Normal(3, 1)"}, or with a value for each animal.
        varying: the same, with a value for each animal and occasion.
        intervals, occasion: as for `read`.
        """
        rng = np.random.default_rng(seed)
        return self.simulator(true, rng, fill, occasions=occasions, **plan).draw(rng)

    def simulator(self, true: "TrueValues", rng: np.random.Generator, fill: bool = False, **plan: Any) -> "Simulator":
        from mrdsl.simulation.design import Plan
        from mrdsl.simulation.simulate import Simulator

        return Simulator(self.binder, self.derive, true, Plan(**plan), rng, fill)

    def probability(self, histories: str | Sequence[str] | Any, true: "TrueValues") -> Any:
        """Of one history ("1011"), or of each in a list or a data set: given the first sighting under first_capture,
        and otherwise for an animal that is ever present."""
        from mrdsl.simulation.given import history_probabilities

        found = history_probabilities(self.binder, [histories] if isinstance(histories, str) else histories, true)
        return float(found[0]) if isinstance(histories, str) else found

    def states(self, data: Any, true: "TrueValues") -> "pd.DataFrame":
        """For each animal, the chance of each state on each occasion, given its history."""
        from mrdsl.results.frames import states_frame
        from mrdsl.simulation.chances import state_chances
        from mrdsl.simulation.truth import resolve_truth

        problem = self.bind(data)
        return states_frame(problem, state_chances(problem, resolve_truth(problem.layout, true)))

    def expected(self, data: Any, true: "TrueValues") -> "pd.DataFrame":
        """The parameters and derived quantities that a maximum-likelihood fit would give, if it estimated `true`."""
        from mrdsl.derive.rows import list_rows
        from mrdsl.results.frames import tidy
        from mrdsl.simulation.chances import expected_rows
        from mrdsl.simulation.truth import resolve_truth

        problem = self.bind(data)
        values = expected_rows(problem, resolve_truth(problem.layout, true), self.derive)
        return tidy(list_rows(problem, self.derive), [{"value": value} for value in values])

    def __repr__(self) -> str:
        from mrdsl.show.describe import describe

        return describe(self.graph)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
