"""A comparison, as users meet it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.data.dataset import Data
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.fit import Fit
from mrdsl.inference.estimate import Estimate, plain
from mrdsl.inference.named import named_dict
from mrdsl.output.text import Display, estimate_tables, side_by_side
from mrdsl.printing import aligned, wrapped
from mrdsl.workflows.compare.pooled import averaged
from mrdsl.writing import write_file

if TYPE_CHECKING:
    import pandas as pd

    from mrdsl.prediction import Prediction

_HEADINGS = {"neg2lnl": "-2lnL", "aicc": "AICc", "qaicc": "QAICc", "dic": "DIC", "elpd_loo": "elpd (LOO)"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Use `table`, `tests`, `averaged`, `fits` (by label, best first), `warnings`, `predict` and `report`."""

    fits: dict[str, Fit]
    _models: list[dict[str, Any]]
    _tests: list[dict[str, Any]]
    _averaged: list[Estimate]
    warnings: list[str]

    @property
    def _best(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def _data(self) -> Data:
        return self._best.problem.data

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    @property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._models).set_index("model")

    @property
    def tests(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._tests, columns=["smaller", "larger", "statistic", "df", "p_value"])

    @property
    def averaged(self) -> "pd.DataFrame":
        from mrdsl.inference.frames import estimates_frame

        return estimates_frame(self._averaged, self._data.time)

    def to_dict(self) -> dict[str, Any]:
        backend = self._best.backend
        estimates = [named_dict(estimate, self._data.time) for estimate in self._averaged]
        parts = {"models": self._models, "tests": self._tests, "averaged": estimates, "warnings": self.warnings}
        return plain({"format": 1, "backend": backend, **parts})

    def predict(self, at: Mapping[str, Any], *names: str) -> "Prediction":
        """As `Fit.predict`, averaged over the models."""
        from mrdsl.analyses.prediction.predicted import predict_each
        from mrdsl.prediction import as_prediction

        if not (weights := {own["model"]: own["weight"] for own in self._models if own.get("weight")}):
            cause = "these models have no weights to average by: posteriors get none, and nor do fits that failed"
            raise MrdslError(Fault(cause, None, "Predict from one of them: DIR/model-1, or one of `fits`."))
        found = predict_each([self.fits[label] for label in weights], at, names)
        each = [replace(own.fit, outcome=replace(own.fit.outcome, estimates=own.rows)) for own in found]
        notes = list(dict.fromkeys(warning for own in found for warning in own.warnings))
        rows = list(averaged(each, np.array([*weights.values()]), notes))
        kept = {own.row.name for own in rows}
        if lacking := [own.row.name for one in found for own in one.rows if own.row.name not in kept]:
            notes.append(f"Left out, as not the same in every model: {listing(dict.fromkeys(lacking))}.")
        heading = [
            f"Averaged over {len(weights)} model{'s' * (len(weights) > 1)}, by Akaike weights",
            found[0].heading[1],
        ]
        remarks = list(dict.fromkeys(remark for own in found for remark in own.remarks))
        return as_prediction(replace(found[0], heading=heading, rows=rows, remarks=remarks, warnings=notes))

    def report(self, path: "str | PathLike[str]") -> None:
        """One HTML page; or the tables, if the name ends in .csv, .md or .tex."""
        from mrdsl.output import export
        from mrdsl.output.report.comparison import comparison_page
        from mrdsl.output.report.page import is_table

        if is_table(file := Path(path)):
            frames = {"": self.table} | ({"-averaged": self.averaged} if self._averaged else {})
            export.write_tables(file, frames, [*self._ranking(), *self._averages(whole=True)])
        else:
            page = comparison_page(self._best, self._ranking(), self._averaged, self._averages(), self.warnings)
            write_file(file, page.encode(errors="replace"))

    def _ranking(self) -> list[Display]:
        def shown(value: Any) -> str:
            return (
                str(value) if isinstance(value, int) else "-" if value is None or math.isnan(value) else f"{value:.3f}"
            )

        keys = [key for key in self._models[0] if key not in ("model", "converged")]
        rows = [
            [row["model"], *(shown(row[key]) for key in keys), "did not converge" * (not row["converged"])]
            for row in self._models
        ]
        tests = [
            [t["smaller"], t["larger"], f"{t['statistic']:.3f}", str(t["df"]), f"{t['p_value']:.4f}"]
            for t in self._tests
        ]
        tables = [Display("Model", ["", *(_HEADINGS.get(key, key) for key in keys), ""], rows)]
        return tables + [Display("Likelihood-ratio tests", ["", "against", "chi-square", "df", "p"], tests)] * bool(
            tests
        )

    def _averages(self, whole: bool = False) -> list[Display]:
        tables = estimate_tables(self._averaged, self._best, whole=whole)
        return [
            Display("Model-averaged", own.header, [row for one in tables for row in one.rows]) for own in tables[:1]
        ]

    def text(self) -> str:
        account, (models, *tests) = self._data.reading.account, self._ranking()
        lines = [account, *side_by_side([models])] if account else side_by_side([models])[1:]
        for own in tests:
            lines += aligned([[], [own.title, *own.header[1:]], *([f"  {a}", *b] for a, *b in own.rows)], left=(0, 1))
        return "\n".join([*lines, *side_by_side(self._averages())])

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(wrapped(warning, "warning: ") for warning in self.warnings)])
