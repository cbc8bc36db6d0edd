"""The result of a fit, as a plain value. Analyses and output take this; users get `Fit`, which adds methods to it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.backend import Traits, traits_of
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.eigen import eigh
from mrdsl.inference.estimate import Outcome, plain
from mrdsl.inference.named import named_dict
from mrdsl.inference.options import Options

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_LIKELIHOODS = {
    "first_capture": "conditional on first capture",
    "conditional": "conditional on being seen",
    "full": "with N in the likelihood",
    "pool": "with a pool",
}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    model: CheckedSpec
    backend: str
    problem: Problem
    options: Options
    outcome: Outcome
    versions: dict[str, str] = field(default_factory=dict)  # of the packages that made it, if it was loaded

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """A row for each parameter cell, coefficient and derived quantity, indexed by labels such as phi[time=2]."""
        from mrdsl.inference.frames import estimates_frame

        return estimates_frame(self.outcome.estimates, self.problem.data.time)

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
        """What `mrdsl fit --json` prints.

        >>> fit.to_dict()["data"]["occasions"]
        5
        """
        data = self.problem.data
        animals, of_the_file = data.animals, {"labels": list(data.time.names), "reading": data.reading.account}
        of_the_file["sessions"] = data.time.sizes.tolist() if data.time.has_sessions else []
        return {
            "format": FORMAT,
            "model": self.model.name,
            "backend": self.backend,
            "data": {
                "animals": int(animals) if animals % 1 == 0 else animals,
                "occasions": data.occasions,
                **{key: value for key, value in of_the_file.items() if value},
            },
            "fit": self.statistics,
            "estimates": [named_dict(estimate, data.time) for estimate in self.outcome.estimates],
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

    @cached_property
    def flat(self) -> Floats:
        """(entry, direction): the ways in which a maximum can move and stay one. A posterior has none."""
        covariance, free = self.outcome.covariance, self.problem.layout.estimated
        whole = np.eye(len(self.problem.layout.roles))[:, free]
        if covariance is None or not np.isfinite(covariance).all():
            return whole[:, :0] if self.outcome.draws else whole
        variances, axes = eigh(covariance[np.ix_(free, free)])
        return whole @ axes[:, variances < 1e-10]

    @property
    def traits(self) -> Traits:
        """Of its backend. A saved fit opens even where the backend that made it is not installed."""
        try:
            return traits_of(self.backend)
        except MrdslError:
            return Traits(self.backend, posterior=self.outcome.draws is not None)

    def heading(self) -> list[str]:
        """The model, the method and the data, in two lines; and in a third, how a file was read."""
        data, source = self.problem.data, self.model.source
        method = "maximum likelihood" if self.outcome.draws is None else "posterior"
        layout, sessions = self.problem.layout, ""
        likelihood = _LIKELIHOODS[layout.likelihood]
        if data.time.has_sessions:
            sessions = f" in sessions of {listing(data.time.sizes, 12)}"
            likelihood = likelihood.replace("first capture", "capture in an animal's first session")
            likelihood = (
                "with each N in the likelihood" if layout.counting and layout.places(Role.UNSEEN).size else likelihood
            )
        changes = "; ".join([*source.changes, *source.priors])
        return [
            f"{self.model.name}{f' with {changes}' if changes else ''}: {method} ({self.traits.title})",
            f"{data.source}: {data.animals:.10g} animals, {data.occasions} occasions{sessions}; {likelihood}",
            *filter(None, [data.reading.account]),
        ]
