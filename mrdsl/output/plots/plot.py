"""Choosing a plot, and the rows that it shows."""

from collections.abc import Sequence

from mrdsl.analyses.posterior.checks import Checks
from mrdsl.errors import Fault, MrdslError, listing, nearest
from mrdsl.inference.result import Result
from mrdsl.output.plots.canvas import Figure
from mrdsl.output.plots.covariates import plot_covariates
from mrdsl.output.plots.draws import plot_priors, plot_traces
from mrdsl.output.plots.estimates import abundances, plot_estimates

# What a fit lacks, if it has no such plot.
KINDS = {
    "estimates": "no estimates",
    "abundance": "no number of animals among its derived quantities",
    "covariates": "no parameter that depends on a numeric covariate",
    "traces": "no draws that vary",
    "priors": "no estimated parameter with a prior",
}
OF_POSTERIORS = ("traces", "priors")


def plot(fit: Result, kind: str, names: Sequence[str]) -> Figure:
    if kind not in KINDS:
        remedy = f"The kinds are {listing(KINDS)}. Names come after the kind: fit.plot('estimates', 'phi')."
        raise MrdslError(Fault(f"there is no plot called {kind!r}", None, remedy))
    if kind in OF_POSTERIORS and fit.outcome.draws is None:
        raise MrdslError(Fault(f"a maximum-likelihood fit has no {kind}", None, 'Fit with backend="pymc".'))
    known = [name for e in fit.outcome.estimates for name in (e.row.name, e.row.label)]
    for name in (name for name in names if name not in known):
        raise MrdslError(Fault(f"the fit has no estimate called {name!r}", None, nearest(str(name), known)))
    if (figure := draw(fit, kind, names)) is None:
        among = f" among {listing(names)}" * bool(names)
        raise MrdslError(Fault(f"this fit has {KINDS[kind]}{among}", None, "Choose another plot: see fit.estimates."))
    return figure


def draw(fit: Result, kind: str, names: Sequence[str] = (), checks: Checks | None = None) -> Figure | None:
    """None if there is nothing to draw."""
    every = fit.outcome.estimates
    rows = [i for i, e in enumerate(every) if ({e.row.name, e.row.label} & set(names) if names else not e.row.minor)]
    chosen = [every[i] for i in rows]
    if kind == "covariates":
        return plot_covariates(fit, {e.row.name for e in chosen})
    if kind == "traces":
        varying = [i for i in rows if every[i].status != "fixed" and (names or every[i].row.kind != "derived")]
        return plot_traces(fit, varying) if varying else None
    if kind == "priors":
        checks, labels = checks or Checks(fit), {e.row.label for e in chosen}
        overlaps = [overlap for overlap in checks.overlaps if overlap.row.label in labels]
        return plot_priors(overlaps, [] if names else checks.present, fit.problem.data.time) if overlaps else None
    counts = abundances(fit.model.graph)
    if kind == "abundance":
        chosen = [e for e in chosen if e.row.name in counts]
    elif not names:
        chosen = [e for e in chosen if e.row.kind != "coefficient" and e.row.name not in counts]
        estimated = {e.row.name for e in chosen if e.status != "fixed"}
        chosen = [e for e in chosen if e.row.name in estimated] or chosen
    return plot_estimates(chosen, fit.problem.data.time, counts=kind == "abundance") if chosen else None
