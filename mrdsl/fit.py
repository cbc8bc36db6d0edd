"""A fitted model, as users meet it: a result, and thin methods that call downward.

The examples start from the names that docs/python.md sets up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.errors import Fault, MrdslError
from mrdsl.inference.backend import load_sampler
from mrdsl.inference.fitting import fit_problem
from mrdsl.inference.result import Result
from mrdsl.output import text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from mrdsl.analyses.gof.goodness import Goodness
    from mrdsl.analyses.posterior.checks import Checks
    from mrdsl.prediction import Prediction

_DRAWS_FOR_STATES = 200


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Use `estimates`, `statistics`, `warnings`, `converged`, `idata` and the methods. The fields are internal.

    >>> list(fit.estimates.index), fit.converged
    (['phi', 'p'], True)
    """

    def states(self) -> "pd.DataFrame":
        """For each animal, the chance of each state on each occasion, given its history.

        >>> list(fit.states().columns)
        ['line', 'history', 'count', 'time', 'alive', 'dead']
        """
        from mrdsl.inference.frames import states_frame
        from mrdsl.inference.simulation.chances import state_chances
        from mrdsl.inference.simulation.truth import Truth

        thetas = self.thetas(_DRAWS_FOR_STATES)
        total = sum(state_chances(self.problem, Truth(self.problem.layout, theta)) for theta in thetas)
        return states_frame(self.problem, np.divide(total, len(thetas)))

    def predict(self, at: Mapping[str, Any], *names: str) -> "Prediction":
        """Parameters and derived quantities at chosen values, with intervals.

        Args:
            at: For each column or axis: a value, a list, a range such as "10..30", or None for all that the data span.
            names: What to give. By default, all that depends on those.

        >>> list(model.set("phi ~ sex + t").fit(data).predict({"sex": "F", "time": [1, 4]}).estimates.index)
        ['phi[sex=F, time=1]', 'phi[sex=F, time=4]']
        """
        from mrdsl.analyses.prediction.predicted import predict_each
        from mrdsl.prediction import as_prediction

        return as_prediction(predict_each([self], at, names)[0])

    def gof(
        self,
        *,
        by: str | Sequence[str] | None = None,
        replicates: int = 200,
        seed: int | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
    ) -> "Goodness":
        """Goodness of fit, of a maximum-likelihood fit.

        Args:
            by: Columns to keep apart, beside those that the model reads. By default, the groups of a .inp.
            replicates: Data sets in the bootstrap: 20 or more, or 0 to skip it.
            seed: Of the bootstrap. By default, the fit's.
            workers: Processes for the bootstrap. By default, one for each core.
            scheduler: The address of a Dask cluster, to use in place of those.
            progress: Whether to show a bar.

        >>> list(fit.gof(replicates=0).tests.columns)
        ['statistic', 'df', 'p_value', 'z', 'suggests']
        """
        from mrdsl.analyses.gof.goodness import goodness

        return goodness(
            self, by=by, replicates=replicates, seed=seed, workers=workers, scheduler=scheduler, progress=progress
        )

    def checks(self) -> "Checks":
        """Of a posterior: its overlap with the prior, the prior of N, and posterior predictive checks.

        >>> [row["name"] for row in posterior.checks().to_dict()["overlap"]]
        ['phi', 'p']
        """
        from mrdsl.analyses.posterior.checks import Checks

        return Checks(self)

    def plot(self, kind: str = "estimates", *names: str) -> "Figure":
        """A matplotlib figure.

        Args:
            kind: "estimates", "abundance", "covariates", "traces" or "priors".
            names: The rows to keep, as "phi" or "phi[time=2]". By default, all that suit the kind.

        >>> fit.plot("estimates", "phi").savefig("phi.png")
        """
        from mrdsl.output.plots.plot import plot

        return plot(self, kind, names)

    def report(self, path: "str | PathLike[str]") -> None:
        """Write one HTML page that needs no other file; or the table of estimates.

        Args:
            path: The page. A name that ends in .csv, .md or .tex gets the table.

        >>> fit.report("birds.html")
        """
        from mrdsl.output.report.page import write_report

        write_report(self, path)

    def save(self, folder: "str | PathLike[str]") -> None:
        """Save the fit whole, for `mrdsl.load_fit`.

        Args:
            folder: A new or empty folder, or one that holds a fit, which is replaced.

        >>> fit.save("survival")
        """
        from mrdsl.output.saving.save import save_fit

        save_fit(self, folder)

    def refit(self, *, progress: bool = False) -> "Fit":
        """Fit again, with the same model, data, options and seed.

        Args:
            progress: Whether to show a bar.

        >>> fit.refit().statistics == fit.statistics
        True
        """
        problem, options = self.model.bind(self.problem.data), replace(self.options, progress=progress)
        return finished(fit_problem(self.model, self.backend, problem, options))

    @cached_property
    def idata(self) -> Any:
        """The draws, in ArviZ's container."""
        if self.outcome.draws is None:
            raise MrdslError(Fault("a maximum-likelihood fit has no draws", None, 'Fit with backend="pymc".'))
        if self.outcome.theta is None:
            from mrdsl.output.saving.save import container

            return container(self)

        return load_sampler(self.backend).container(self.model.module(self.backend), self.problem, self.outcome)

    def __repr__(self) -> str:
        return text.fit_text(self)

    def _repr_html_(self) -> str:
        return text.fit_html(self)


def as_fit(result: Result) -> Fit:
    return Fit(*(getattr(result, field.name) for field in fields(Result)))


def finished(result: Result, workers: int | None = None, scheduler: str | None = None) -> Fit:
    """A new result as a Fit, with bootstrap intervals if its options ask for them."""
    if result.options.ci == "bootstrap" and result.outcome.draws is None and result.converged:
        from mrdsl.analyses.bootstrap import with_bootstrap_intervals

        result.problem.data.require_histories("a bootstrap")
        result = replace(result, outcome=with_bootstrap_intervals(result, workers, scheduler))
    return as_fit(result)
