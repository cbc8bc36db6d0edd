"""A model, as users meet it: a checked spec, and thin methods that call downward.

The examples start from the names that docs/python.md sets up."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.data.dataset import Data
from mrdsl.executor import check_workers
from mrdsl.fit import Fit, as_fit, finished
from mrdsl.inference.backend import MAXIMISER, load_backend, write_code
from mrdsl.inference.checked import CheckedSpec, as_data
from mrdsl.inference.fitting import fit_problem
from mrdsl.inference.options import Options
from mrdsl.language.syntax.library import load_source, text_source
from mrdsl.threads import bounded

if TYPE_CHECKING:
    import pandas as pd

    from mrdsl.analyses.crosscheck.lines import Crosscheck
    from mrdsl.analyses.planned import Estimable
    from mrdsl.inference.simulation.simulate import Simulation
    from mrdsl.inference.simulation.truth import TrueValues


def load(spec: "str | PathLike[str]") -> "Model":
    """The model in a file or in the library.

    Args:
        spec: The path of a .mr file, or a name that `mrdsl specs` lists.

    >>> mrdsl.load("popan").name
    'popan'
    """
    return Model(load_source(spec))


def parse(text: str) -> "Model":
    """The model that a text describes.

    Args:
        text: A spec. It can extend only the library.

    >>> mrdsl.parse("model by_sex extends cjs; parameters { phi ~ sex }").name
    'by_sex'
    """
    return Model(text_source(text))


def load_fit(folder: "str | PathLike[str]") -> Fit:
    """A saved fit. Nothing is fitted, and no other file is read.

    Args:
        folder: One that `fit.save` or `--out` wrote.

    >>> fit.save("kept")
    >>> mrdsl.load_fit("kept").statistics == fit.statistics
    True
    """
    from mrdsl.output.saving.load import load_result

    return as_fit(load_result(folder, Model))


class Model(CheckedSpec):
    """What `mrdsl.load` and `mrdsl.parse` give. It is never changed: `set` and `prior` give a new one.

    Wherever `data` is asked for, it is what `mrdsl.read` gave, or anything that it reads with no options.

    >>> model.name
    'cjs'
    """

    def set(self, *changes: str) -> "Model":
        """The model with other formulas or further constraints.

        Args:
            changes: Each is a formula, a constraint, a `let` or the size of the pool, as for `--set`.

        >>> by_time = model.set("p ~ time", "p[time = 2] = p[time = 3]")
        """
        return Model(replace(self.source, changes=(*self.source.changes, *changes)))

    def prior(self, *priors: str) -> "Model":
        """The model with other priors.

        Args:
            priors: Each is a line of a `priors` block, as for `--prior`.

        >>> informed = model.prior("phi ~ Beta(7, 3)")
        """
        return Model(replace(self.source, priors=(*self.source.priors, *priors)))

    def code(self, backend: str = MAXIMISER) -> str:
        """The source of the Python module that a backend runs.

        Args:
            backend: "jax" or "pymc".

        >>> "def log_likelihood" in model.code("pymc")
        True
        """
        return write_code(backend, self.graph, self.source)

    def compile(self, backend: str, data: Any, *, drop_impossible: bool = False) -> Any:
        """The model in a backend's own terms.

        Args:
            backend: "pymc" gives a pm.Model. "jax" gives the log-likelihood as a pure function of a vector on the link
                scale, whose `names` label the vector and whose `start` is one. Its `parameters` and `derived` are pure
                functions of that vector too.
            data: The histories.
            drop_impossible: Leave out the histories that the model cannot produce, in place of refusing them.

        >>> model.compile("jax", data).names
        ['phi', 'p']
        """
        model = self.suited(data := as_data(data))
        return load_backend(backend).build(model.module(backend), model.bind(data, drop_impossible))

    def fit(
        self,
        data: Any,
        backend: str = MAXIMISER,
        *,
        drop_impossible: bool = False,
        seed: int | None = None,
        starts: int | None = None,
        start: "TrueValues | Fit | None" = None,
        peak: int | None = None,
        ci: str = Options.ci,
        replicates: int = Options.replicates,
        chat: float = Options.chat,
        draws: int = Options.draws,
        tune: int = Options.tune,
        chains: int = Options.chains,
        cores: int | None = None,
        progress: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> Fit:
        """Fit the model.

        Args:
            data: The histories.
            backend: "jax" for maximum likelihood, or "pymc" for a posterior.
            drop_impossible: Leave out the histories that the model cannot produce, in place of refusing them.
            seed: Of all that is random. By default 0 for maximum likelihood, and a new one for a posterior.
            starts: Starting points of the search for the maximum. By default 1 to 10, by the model.
            start: The first of them: some values, as for `simulate`, or an earlier fit of this or a like model.
            peak: Which to report, where the starts end at several. By default 1, the highest.
            ci: The intervals of maximum likelihood: "auto", "wald", "profile" or "bootstrap".
            replicates: Data sets in that bootstrap.
            chat: Overdispersion, by which the variances of maximum likelihood are multiplied.
            draws: Kept from each chain of a posterior.
            tune: Warm-up draws of each chain.
            chains: How many chains.
            cores: The most threads, and so chains, that work at once. By default `workers`, or one for each core.
            progress: Whether to show a bar, on a terminal or in a notebook.
            workers: Processes for a bootstrap. By default, one for each core.
            scheduler: The address of a Dask cluster, to use in place of those.

        >>> list(model.set("phi ~ sex").fit(data, ci="profile").estimates.index[:3])
        ['phi[sex=F]', 'phi[sex=M]', 'p']
        """
        options = Options(seed, starts, ci, replicates, chat, draws, tune, chains, cores, progress, peak)
        check_workers(workers)
        with bounded(cores or workers):
            model = self.suited(data := as_data(data))
            problem = model.bind(data, drop_impossible)
            if start is not None:
                from mrdsl.inference.starting import starting_theta

                options = replace(options, start=tuple(starting_theta(problem, start).tolist()))
            return finished(fit_problem(model, backend, problem, options), workers, scheduler)

    def estimable(
        self,
        occasions: int | None = None,
        *,
        first: Mapping[str, float] | None = None,
        groups: Mapping[str, Sequence[Any]] | None = None,
        covariates: Mapping[str, Any] | None = None,
        varying: Mapping[str, Any] | None = None,
        intervals: Sequence[float] | None = None,
        occasion: Mapping[str, Sequence[Any]] | None = None,
        sessions: Sequence[int] | None = None,
    ) -> "Estimable":
        """What a study could estimate, before it has any data.

        Args:
            occasions: How many the study has.
            first, groups, covariates, varying, intervals, occasion, sessions: As for `simulate`. A column that they
                do not describe is taken to be a number that differs from animal to animal.

        >>> model.set("phi ~ time", "p ~ time").estimable(4).confounded
        ['phi[time=3]', 'p[time=4]']
        """
        from mrdsl.analyses.planned import estimable
        from mrdsl.inference.simulation.design import Plan

        columns = (groups or {}, covariates or {}, varying or {})
        return estimable(
            self.with_codes(first), Plan(occasions, None, None, first, *columns, intervals, occasion or {}, sessions)
        )

    def crosscheck(
        self,
        data: Any,
        *,
        quick: bool = False,
        drop_impossible: bool = False,
        seed: int | None = None,
        starts: int | None = None,
        ci: str = Options.ci,
        replicates: int = Options.replicates,
        chat: float = Options.chat,
        draws: int = Options.draws,
        tune: int = Options.tune,
        chains: int = Options.chains,
        cores: int | None = None,
        progress: bool = False,
    ) -> "Crosscheck":
        """Hold the backends against each other, and against the spec as written.

        Args:
            data: The histories.
            quick: Make the exact checks alone, with no fits.
            drop_impossible, seed, starts, ci, replicates, chat, draws, tune, chains, cores, progress: As for `fit`.

        >>> model.crosscheck(data, quick=True).agrees
        True
        """
        from mrdsl.analyses.crosscheck.run import crosscheck

        options = Options(seed, starts, ci, replicates, chat, draws, tune, chains, cores, progress)
        with bounded(cores):
            model = self.suited(data := as_data(data))
            return crosscheck(model, model.bind(data, drop_impossible), options, quick)

    def simulate(
        self,
        true: "TrueValues | Fit" = (),
        *,
        occasions: int | None = None,
        animals: int | Sequence[int] | None = None,
        releases: Sequence[int] | None = None,
        first: Mapping[str, float] | None = None,
        groups: Mapping[str, Sequence[Any]] | None = None,
        covariates: Mapping[str, Any] | None = None,
        varying: Mapping[str, Any] | None = None,
        intervals: Sequence[float] | None = None,
        occasion: Mapping[str, Sequence[Any]] | None = None,
        sessions: Sequence[int] | None = None,
        fill: bool = False,
        seed: int | None = None,
    ) -> "Simulation":
        """Draw a data set. The result has `data` and `truth`.

        Args:
            true: As {"phi": 0.7, "b": [0.4, 0.3, 0.3], "p[sex=M]": 0.5, "phi.weight": 0.2}. Or a fit of
                this model, for its estimates, or one draw of its posterior, with the random effects drawn anew.
            occasions: How many the study has. With a fit, its own by default.
            animals: In each group, or a list by group. With entry, those ever present; under first_capture, those
                marked, spread evenly over all occasions but the last.
            releases: Under first_capture, in place of `animals`: those marked on each occasion, in each group.
            first: The share of first sightings that have each code, as {"A": 2, "B": 1}. By default, equal. A spec
                with a state for each code takes its states from these.
            groups: As {"sex": ["M", "F"]}.
            covariates: As {"weight": "Normal(3, 1)"}, or with a value for each animal.
            varying: The same, with a value for each animal and occasion.
            intervals, occasion: As for `mrdsl.read`.
            sessions: In place of `occasions`: the occasions in each closed session. Releases are then by session.
            fill: Give ordinary values to what `true` leaves out.
            seed: Of the draw. By default, a new one.

        >>> model.simulate({"phi": 0.7, "p": 0.6}, occasions=4, releases=[50, 30], seed=1).data.animals
        80.0
        """
        from mrdsl.inference.simulation.design import Plan
        from mrdsl.inference.simulation.fitted import binder_of
        from mrdsl.inference.simulation.simulate import Simulator

        columns = (groups or {}, covariates or {}, varying or {})
        plan = Plan(occasions, animals, releases, first, *columns, intervals, occasion or {}, sessions)
        rng, model = np.random.default_rng(seed), self.with_codes(first)
        if isinstance(true, Fit):
            return Simulator(binder_of(true, self), true.model.derive, true, plan, rng).draw(rng)
        return Simulator(model.binder, model.derive, true, plan, rng, fill).draw(rng)

    def probability(self, histories: str | Sequence[str] | Any, true: "TrueValues | Fit") -> Any:
        """The probability of a history: given its first sighting under first_capture, and otherwise for an animal
        that is ever present.

        Args:
            histories: One, as "1011", which gives a number; or a list or a data set, which gives an array.
            true: As for `simulate`. A posterior is averaged over.

        >>> round(model.probability("11", {"phi": 0.5, "p": 0.5}), 6)
        0.25
        """
        from mrdsl.inference.simulation.given import history_probabilities

        model = self.suited(histories) if isinstance(histories, Data) else self
        found = history_probabilities(model, [histories] if isinstance(histories, str) else histories, true)
        return float(found[0]) if isinstance(histories, str) else found

    def states(self, data: Any, true: "TrueValues | Fit") -> "pd.DataFrame":
        """For each animal, the chance of each state on each occasion, given its history.

        Args:
            data: The histories.
            true: As for `simulate`. A posterior is averaged over.

        >>> float(model.states(data, {"phi": 0.7, "p": 0.6}).alive.iloc[0])
        1.0
        """
        from mrdsl.inference.frames import states_frame
        from mrdsl.inference.simulation.chances import state_chances
        from mrdsl.inference.simulation.given import bound_with

        _, problem, truths = bound_with(self, as_data(data), true)
        return states_frame(problem, np.divide(sum(state_chances(problem, truth) for truth in truths), len(truths)))

    def expected(self, data: Any, true: "TrueValues | Fit") -> "pd.DataFrame":
        """The parameters and derived quantities that a maximum-likelihood fit would give, if it estimated `true`.

        Args:
            data: The histories.
            true: As for `simulate`. A posterior is averaged over.

        >>> round(mrdsl.load("closed_m0").expected([[1, 0], [0, 1], [1, 1]], {"p": 0.5}).value["N"])
        4
        """
        from mrdsl.bind.derive.listing import list_rows
        from mrdsl.inference.frames import tidy
        from mrdsl.inference.simulation.chances import expected_rows
        from mrdsl.inference.simulation.given import bound_with

        model, problem, truths = bound_with(self, as_data(data), true)
        values = np.mean([expected_rows(problem, truth, model.derive) for truth in truths], axis=0)
        return tidy(list_rows(problem, model.derive), [{"value": value} for value in values], problem.data.time)

    def __repr__(self) -> str:
        from mrdsl.output.show.describe import describe

        return describe(self.graph)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
