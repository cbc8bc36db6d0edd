"""A prediction, as users meet it."""

import html
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mrdsl.analyses.prediction.predicted import Predicted, status_warnings
from mrdsl.inference.named import named_dict
from mrdsl.output import text
from mrdsl.printing import wrapped

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Predicted):
    """Use `estimates`, `warnings`, `to_dict()`, `plot()` and `write(path)`. The fields are internal."""

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        from mrdsl.inference.frames import estimates_frame

        return estimates_frame(self.rows, self.fit.problem.data.time)

    def to_dict(self) -> dict[str, Any]:
        rows = [named_dict(estimate, self.fit.problem.data.time) for estimate in self.rows]
        head = {"format": 1, "model": self.fit.model.name, "backend": self.fit.backend}
        return head | {"estimates": rows, "remarks": self.remarks, "warnings": self.warnings}

    def plot(self) -> "Figure":
        """Against the first of the chosen names that has several values."""
        from mrdsl.output.plots.curves import plot_prediction

        return plot_prediction(self)

    def write(self, path: "str | PathLike[str]") -> None:
        """The table as .csv, .md or .tex; or the plot as .png, .svg or .pdf."""
        from mrdsl.output import export

        if export.kind_of(file := Path(path), (*export.TABLES, *export.IMAGES)) in export.IMAGES:
            export.write_figure(file, self.plot())
        else:
            export.write_tables(file, {"": self.estimates}, self._tables(whole=True))

    def _tables(self, whole: bool = False) -> list[text.Display]:
        return text.estimate_tables(self.rows, self.fit, diagnostics=False, whole=whole)

    def text(self) -> str:
        return "\n".join([*self.heading, *text.side_by_side(self._tables()), *[""] * bool(self.remarks), *self.remarks])

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(wrapped(warning, "warning: ") for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def as_prediction(found: Predicted) -> Prediction:
    found = replace(found, warnings=[*found.warnings, *status_warnings(found.rows)])
    return Prediction(*(getattr(found, field.name) for field in fields(Predicted)))
