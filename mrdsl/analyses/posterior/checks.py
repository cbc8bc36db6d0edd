"""All the checks of a posterior, as text and as JSON."""

import html
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mrdsl.analyses.posterior.overlap import WEAK, Overlap, find_overlaps
from mrdsl.analyses.posterior.predictive import FEATURES, TAIL, Predictive, predictive_checks
from mrdsl.analyses.posterior.prior import Present, draw_present, draw_prior
from mrdsl.arrays import Floats
from mrdsl.bind.problem import Problem
from mrdsl.bind.sizes import size_priors_in_words
from mrdsl.data.records import M_ARRAY, NESTS
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.estimate import plain
from mrdsl.inference.result import Result
from mrdsl.printing import aligned, number, wrapped

PRIOR_DRAWS, POOL_DRAWS, REPLICATES = 4000, 1000, 400
_PARTIAL = {NESTS: "nest records, which leave out the visits", M_ARRAY: "an m-array, which has no whole histories"}
_NO_ABUNDANCE = "The model is conditional on first capture, so it has no N and no prior for one."
_IMPROPER = (
    "The number ever present has the improper prior 1/N, with no upper bound: before the data, each doubling of N "
    "is as likely as any other."
)
_POOL = (
    "The number ever present, in a state that can be seen, has no prior of its own. It is Binomial(pool, the chance "
    "of being present), and the priors of the parameters set that chance."
)


class Section(NamedTuple):
    title: str
    words: str
    table: list[list[str]]  # the headings first; the last column holds remarks


class Checks:
    """Use `warnings` and `to_dict()`, or print it. Each part is worked out when first needed, from the fit's seed."""

    def __init__(self, fit: Result) -> None:
        if fit.outcome.draws is None:
            cause = "a maximum-likelihood fit has no posterior to check"
            raise MrdslError(Fault(cause, None, 'Fit with backend="pymc", or use fit.gof().'))
        self._fit = fit

    def _rng(self, part: int) -> np.random.Generator:
        return np.random.default_rng([self._fit.options.seed or 0, part])

    @cached_property
    def _prior(self) -> Floats:
        return draw_prior(self._fit.problem.layout, PRIOR_DRAWS, self._rng(1))

    @cached_property
    def overlaps(self) -> list[Overlap]:
        return find_overlaps(self._fit, self._prior)

    @cached_property
    def present(self) -> list[Present]:
        problem = self._fit.problem
        pooled = problem.layout.likelihood == "pool" and not problem.layout.graph.size_priors
        return draw_present(problem, self._prior[:POOL_DRAWS], self._rng(2)) if pooled else []

    @cached_property
    def predictive(self) -> list[Predictive]:
        if why_no_replicates(self._fit.problem):
            return []
        return predictive_checks(self._fit.problem, self._fit.thetas(REPLICATES), self._rng(3))

    @property
    def _replicates(self) -> int:
        return len(self.predictive[0].replicated) if self.predictive else 0

    @property
    def _abundance_words(self) -> str:
        if written := size_priors_in_words(self._fit.problem.layout):
            return f"The number ever present has a prior of its own: {'; '.join(written)}."
        if self._fit.problem.layout.counting:
            return _IMPROPER
        return {"first_capture": _NO_ABUNDANCE, "pool": _POOL}.get(self._fit.problem.layout.likelihood, _IMPROPER)

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings())

    def _warnings(self) -> Iterator[str]:
        if weak := [f"{o.row.label} ({o.share:.0%})" for o in self.overlaps if o.weak]:
            yield (
                f"Prior and posterior overlap by more than {WEAK:.0%} for {listing(weak)}. The data add little to "
                "the prior there: try another prior, and see what moves."
            )
        for group in self.present:
            _, low, high = _summary(group.draws).values()
            if high - low < group.pool / 2:
                yield (
                    f"The prior of N{f' for {group.group}' * bool(group.group)} is not vague: it puts 95% between "
                    f"{low:.0f} and {high:.0f}, in a pool of {group.pool:g}, and draws the estimate that way. See what "
                    "moves with other priors on entry, or with `entry superpopulation`."
                )
        for check in (check for check in self.predictive if check.suggests):
            yield (
                f"The model does not reproduce the {FEATURES[check.name].words} (Bayesian p = {check.p:.3f}). "
                f"Possible causes: {check.suggests}."
            )
        if why_no_replicates(self._fit.problem):
            yield f"There are no predictive checks for {why_no_replicates(self._fit.problem)}."
        elif left_out := len(self._fit.thetas(REPLICATES)) - self._replicates:
            yield (
                f"The predictive checks leave out {left_out} draws, in which nobody was seen or over a million "
                "animals were not."
            )

    def to_dict(self) -> dict[str, Any]:
        """`checks` in the JSON of `mrdsl fit --checks`."""
        overlap = [
            {"name": o.row.name, "index": o.row.index, "overlap": o.share, "weak": o.weak} for o in self.overlaps
        ]
        groups = [{"group": g.group, "pool": g.pool, "seen": g.seen, **_summary(g.draws)} for g in self.present]
        predictive = [
            {
                "name": c.name,
                "observed": np.median(c.observed),
                **_summary(c.replicated),
                "p": c.p,
                "misfit": bool(c.suggests),
            }
            for c in self.predictive
        ]
        return plain(
            {
                "format": 1,
                "overlap": overlap,
                "abundance_prior": {"words": self._abundance_words, "groups": groups},
                "replicates": self._replicates,
                "predictive": predictive,
                "warnings": self.warnings,
            }
        )

    def sections(self) -> list[Section]:
        overlaps = [[o.row.label, f"{o.share:.0%}", "weak" * o.weak] for o in self.overlaps]
        groups = [
            [g.group or "all", *(f"{x:.0f}" for x in (g.seen, g.pool, *_summary(g.draws).values())), ""]
            for g in self.present
        ]
        spread = ["median", "2.5%", "97.5%"]
        return [
            Section(
                "Overlap of prior and posterior",
                f"Above {WEAK:.0%}, the data add little to the prior.",
                _headed(["", "overlap", ""], overlaps),
            ),
            Section("The prior of N", self._abundance_words, _headed(["group", "seen", "pool", *spread, ""], groups)),
            Section(
                "Posterior predictive checks",
                f"The data beside {self._replicates} data sets drawn from the posterior; p is the share of those that "
                f"exceed the data. The first three are distances from the expected table, and misfit only if "
                f"p < {TAIL}. The others also misfit if p > {1 - TAIL}.",
                predictive_table(self.predictive),
            ),
        ]

    def text(self, warnings: bool = True) -> str:
        parts = []
        for title, words, table in self.sections():
            lines = aligned(table, left=(0, len(table[0]) - 1)) if table else []
            parts.append("\n".join([title, wrapped(words, "  "), *(f"  {line}" for line in lines)]))
        if warnings and self.warnings:
            parts.append("\n".join(wrapped(warning, "warning: ") for warning in self.warnings))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text())}</pre>"


def why_no_replicates(problem: Problem) -> str:
    if problem.flock_of_row is not None and problem.layout.likelihood != "first_capture":
        return "a model that has both share(...) and animals never seen"
    return _PARTIAL.get(problem.data.reading.layout, "")


def predictive_table(checks: list[Predictive]) -> list[list[str]]:
    rows = []
    for own in checks:
        numbers = (number(x, 1) for x in (float(np.median(own.observed)), *_summary(own.replicated).values()))
        rows.append([FEATURES[own.name].words, *numbers, f"{own.p:.3f}", "misfit" * bool(own.suggests)])
    return _headed(["", "data", "median", "2.5%", "97.5%", "p", ""], rows)


def _summary(draws: Floats) -> dict[str, float]:
    return dict(zip(("median", "lower", "upper"), np.quantile(draws, [0.5, 0.025, 0.975]).tolist(), strict=True))


def _headed(headings: list[str], rows: list[list[str]]) -> list[list[str]]:
    return [headings, *rows] if rows else []
