"""All the checks of one fit, and how they are shown."""

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mrdsl.analyses.gof.advice import advice
from mrdsl.analyses.gof.bootstrap import bootstrap
from mrdsl.analyses.gof.chat import dispersion, fates_depend, why_undefined
from mrdsl.analyses.gof.components import applicable_tests
from mrdsl.analyses.gof.groups import By, group_columns
from mrdsl.analyses.gof.marking import marking_warnings
from mrdsl.analyses.gof.shown import cells, group_label, number, title
from mrdsl.bind.parameters.theta import Role
from mrdsl.data.records import NESTS
from mrdsl.errors import listing
from mrdsl.executor import check_workers
from mrdsl.inference.estimate import plain
from mrdsl.inference.result import Result
from mrdsl.printing import aligned, wrapped
from mrdsl.threads import bounded

if TYPE_CHECKING:
    import pandas as pd


REPLICATES = 200
_MOST_FAILED = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Goodness:
    """Use `dispersion`, `bootstrap`, `tests`, `warnings` and `to_dict`."""

    _fit: Result
    _groups: tuple[str, ...]
    dispersion: dict[str, float]
    bootstrap: dict[str, Any] | None
    _rows: list[dict[str, Any]]
    warnings: list[str]

    @property
    def tests(self) -> "pd.DataFrame":
        """The tests for one state or for several, and their total, in each group and overall."""
        import pandas as pd

        columns = ["group", "test", "statistic", "df", "p_value", "z", "suggests"]
        rows = [row | {"group": group_label(row)} for row in self._rows]
        return pd.DataFrame(rows, columns=columns).set_index(["group", "test"])

    def to_dict(self) -> dict[str, Any]:
        """What `mrdsl gof --json` prints."""
        whole = self._fit.to_dict()
        found = {key: whole[key] for key in ("format", "model", "data", "fit")}
        found |= {"groups": self._groups, "dispersion": self.dispersion, "bootstrap": self.bootstrap}
        return plain(found | {"tests": self._rows, "warnings": self.warnings})

    def text(self) -> str:
        lines = self._fit.heading() + [f"Groups kept apart: {listing(self._groups)}"] * bool(self._groups)
        return "\n".join([*lines, *self._overdispersion(), *self._tests()])

    def _overdispersion(self) -> Iterator[str]:
        found, drawn, table = self.dispersion, self.bootstrap, []
        if not math.isnan(found["deviance"]):
            for name, statistic, df in (("Deviance", "deviance", "df"), ("Pearson", "pearson", "pearson_df")):
                chat = number(found[f"{statistic}_chat"])
                table.append([f"  {name}", number(found[statistic]), f"{found[df]:.9g}", chat])
            table.append(["  Fletcher", "", "", number(found["fletcher_chat"])])
        if drawn:
            table.append(["  Bootstrap", number(drawn["deviance"]), "", number(drawn["chat"])])
        if table:
            yield from ("", *aligned([["Overdispersion", "statistic", "df", "c-hat"], *table]))
        if drawn:
            yield wrapped(
                f"In {drawn['replicates']} data sets drawn from the fit (seed {drawn['seed']}) the mean deviance was "
                f"{number(drawn['mean_deviance'])}: p = {number(drawn['p_value'])}."
            )

    def _tests(self) -> Iterator[str]:
        if not self._rows:
            return
        header, *lines = cells(self._rows)
        yield from ("", title(self._rows))
        yield from aligned([header, *([f"  {group}", *rest] for group, *rest in lines)], left=(0, 1, 6))
        yield from map(wrapped, advice(self._rows))

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(wrapped(warning, "warning: ") for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def goodness(
    fit: Result,
    *,
    by: By = None,
    replicates: int = REPLICATES,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Goodness:
    if fit.problem.data.reading.layout == NESTS:
        return Goodness(
            fit, (), dispersion(fit), None, [], [*fit.warnings, f"There is no test of fit: {why_undefined(fit)}."]
        )
    fit.problem.data.require_histories("a test of fit")
    options = replace(fit.options, seed=fit.options.seed if seed is None else seed, replicates=replicates or REPLICATES)
    groups, drawn = group_columns(fit.problem, by), None
    found = dispersion(fit, groups)
    if replicates and not fates_depend(fit):
        label = "bootstrap" if progress else None
        check_workers(workers)
        with bounded(workers):
            drawn = bootstrap(fit, groups, options, workers=workers, scheduler=scheduler, progress=label)
    rows, notes = applicable_tests(fit.model.graph, fit.problem.data, groups)
    warnings = [*fit.warnings, *marking_warnings(fit.problem, groups), *_warnings(fit, found, drawn), *notes]
    return Goodness(fit, groups, found, drawn, rows, warnings)


def _warnings(fit: Result, found: dict[str, float], drawn: dict[str, Any] | None) -> Iterator[str]:
    if why := why_undefined(fit):
        instead = (
            "There is no bootstrap of the deviance either."
            if fates_depend(fit)
            else "The bootstrap can be used: its deviance sums the expected counts over the animals."
        )
        yield f"The deviance, Pearson and Fletcher c-hat are not defined: {why}. {instead}"
    elif found["df"] <= 0:
        yield "The histories that were observed leave no degrees of freedom, so there is no deviance c-hat."
    elif found["pearson_df"] > 2 * found["df"]:
        yield (
            "Most of the possible histories were never observed. The deviance c-hat is then too high and Pearson's is "
            "erratic: use the bootstrap's, Fletcher's, or the total of the tests."
        )
    if not why and fit.problem.layout.places(Role.DEVIATE).size:
        yield (
            "Expected counts are at the fitted values of the random effects, which the degrees of freedom do not "
            "count, so the deviance, Pearson and Fletcher c-hat are too low. The bootstrap allows for it."
        )
    if drawn and drawn["failed"] > _MOST_FAILED * (total := drawn["failed"] + drawn["replicates"]):
        yield (
            f"{drawn['failed']} of {total} bootstrap data sets could not be fitted and were left out, which may bias "
            "the result. Try more --starts, or a simpler model."
        )
