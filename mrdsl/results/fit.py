"""A fitted model."""

import html
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.backend import Options
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, MrdslError
from mrdsl.results import text
from mrdsl.results.estimate import Outcome, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from mrdsl.gof.goodness import Goodness
    from mrdsl.model import Model
    from mrdsl.posterior.checks import Checks

FORMAT = 1
_DRAWS_FOR_STATES = 200


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Use `estimates`, `statistics`, `warnings`, `converged`, `idata` and the methods. The fields are internal."""

    model: "Model"
    backend: str
    problem: Problem
    options: Options
    outcome: Outcome
    versions: dict[str, str] = field(default_factory=dict)  # of the packages that made it, if it was loaded

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """A row for each parameter cell, coefficient and derived quantity, indexed by labels such as phi[time=2]."""
        from mrdsl.results.frames import estimates_frame

        return estimates_frame(self.outcome.estimates)

    @property
    def statistics(self) -> dict[str, Any]:
        """`fit` in the JSON: neg2lnl, parameters and aicc; or max_rhat, min_ess, divergences and dic."""
        return plain(self.outcome.statistics)

    @property
    def converged(self) -> bool:
        return bool(self.outcome.statistics["converged"])

    @property
    def warnings(self) -> list[str]:
        return [*self.problem.notes, *self.outcome.warnings]

    def to_dict(self) -> dict[str, Any]:
        """What `mrdsl fit --json` prints."""
        animals = self.problem.data.animals
        return {
            "format": FORMAT,
            "model": self.model.name,
            "backend": self.backend,
            "data": {
                "animals": int(animals) if animals % 1 == 0 else animals,
                "occasions": self.problem.data.occasions,
            },
            "fit": self.statistics,
            "estimates": [estimate.to_dict() for estimate in self.outcome.estimates],
            **plain(self.outcome.details),
            "warnings": self.warnings,
        }

    def covariate_means(self) -> dict[str, str]:
        """Where parameters that depend on a number of the animal are reported."""
        means = self.problem.layout.classes.numbers
        own = (name for name in means if name in self.problem.profiles.numbers)
        return {name: f"{means[name][0, 0]:.4g}" if means[name].shape[1] == 1 else "by occasion" for name in own}

    def thetas(self, most: int) -> Floats:
        """(draw, entry): the optimum, or up to `most` draws spread through the posterior."""
        if self.outcome.theta is None:
            cause = "this needs the inner values of the fit, which another release saved in another form"
            raise MrdslError(Fault(cause, None, "Run it again: fit.refit(), or mrdsl refit DIR --out NEW."))
        theta = np.concatenate(self.outcome.theta) if self.outcome.draws else self.outcome.theta[None]
        return theta[np.linspace(0, len(theta) - 1, min(most, len(theta))).astype(int)]

    def states(self) -> "pd.DataFrame":
        """For each animal, the chance of each state on each occasion, given its history."""
        from mrdsl.results.frames import states_frame
        from mrdsl.simulation.chances import state_chances
        from mrdsl.simulation.truth import Truth

        thetas = self.thetas(_DRAWS_FOR_STATES)
        total = sum(state_chances(self.problem, Truth(self.problem.layout, theta)) for theta in thetas)
        return states_frame(self.problem, np.divide(total, len(thetas)))

    def gof(self, **options: Any) -> "Goodness":
        """Goodness of fit. Options: `by`, `replicates`, `seed`, `workers`, `scheduler` and `progress`."""
        from mrdsl.gof.goodness import goodness

        return goodness(self, **options)

    def checks(self) -> "Checks":
        """Of a posterior: its overlap with the prior, the prior of N, and posterior predictive checks."""
        from mrdsl.posterior.checks import Checks

        return Checks(self)

    def plot(self, kind: str = "estimates", *names: str) -> "Figure":
        """`kind` is estimates, abundance, covariates, traces or priors. `names` keep it to some rows, as "phi"."""
        from mrdsl.plots.plot import plot

        return plot(self, kind, names)

    def report(self, path: "str | PathLike[str]") -> None:
        """Write one HTML page that needs no other file."""
        from mrdsl.report.page import write_report

        write_report(self, path)

    def save(self, folder: "str | PathLike[str]") -> None:
        """To a new or empty folder, or in place of the fit in one. `mrdsl.load_fit` opens it."""
        from mrdsl.saving.save import save_fit

        save_fit(self, folder)

    def refit(self) -> "Fit":
        """Fit again, with the same model, data, options and seed."""
        from mrdsl.saving.again import refit

        return refit(self)

    @cached_property
    def idata(self) -> Any:
        """The draws, in ArviZ's container."""
        if self.outcome.draws is None:
            raise MrdslError(Fault("a maximum-likelihood fit has no draws", None, 'Fit with backend="pymc".'))
        if self.outcome.theta is None:
            from mrdsl.saving.save import container

            return container(self)
        from mrdsl.backend import load_backend

        return load_backend(self.backend).container(self.model.module(self.backend), self.problem, self.outcome)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return text.fit_text(self)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            first = f'<{tag} style="text-align:left">{html.escape(cells[0])}</{tag}>'
            return f"<tr>{first}{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"

        posterior, rows = self.outcome.draws is not None, []
        for kind, title in text.HEADINGS.items():
            if own := [e for e in self.outcome.estimates if e.row.kind == kind and not e.row.minor]:
                rows.append(row("th", [title, *text.columns(posterior)]))
                rows += [row("td", [e.row.label, *text.cells(e, posterior)]) for e in own]
        head = "<br>".join(map(html.escape, [*text.heading(self), *text.verdict(self.outcome.statistics)]))
        warnings = "".join(f"<p><strong>Warning:</strong> {html.escape(warning)}</p>" for warning in self.warnings)
        priors = "<br>".join(map(html.escape, self.outcome.details.get("priors", ())))
        return f"<p>{head}</p>{warnings}<table>{''.join(rows)}</table>" + f"<p>Priors:<br>{priors}</p>" * bool(priors)
