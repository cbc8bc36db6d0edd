"""The result of `mrdsl pairs`, and how it is shown."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mrdsl.inference.estimate import plain
from mrdsl.printing import aligned, wrapped

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {"rho": "rho (recapture)", "gamma": "gamma (survival)"}


@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """Use `correlations`, `estimates`, `converged`, `warnings` and `to_dict`."""

    _source: str
    _sizes: dict[str, int]
    _correlations: list[dict[str, Any]]
    _models: list[dict[str, Any]]
    _bootstrap: dict[str, int]
    converged: bool
    warnings: list[str]

    @property
    def correlations(self) -> "pd.DataFrame":
        """A row each for rho and gamma."""
        import pandas as pd

        return pd.DataFrame(self._correlations).set_index("name")

    @property
    def estimates(self) -> "pd.DataFrame":
        """The rates of the four CJS models, by model and label. Those that pool the sexes have corrected errors."""
        import pandas as pd

        keys = ("estimate", "se", "lower", "upper", "chat", "status")
        rows = [
            {"model": model["model"], "label": _label(row)} | {key: row[key] for key in keys}
            for model in self._models
            for row in model["estimates"]
        ]
        return pd.DataFrame(rows).set_index(["model", "label"])

    def to_dict(self) -> dict[str, Any]:
        """What `mrdsl pairs --json` prints."""
        found = {"format": 1, "data": self._sizes, "bootstrap": self._bootstrap, "correlations": self._correlations}
        return plain(found | {"models": self._models, "warnings": self.warnings})

    def text(self) -> str:
        sizes, bootstrap = self._sizes, self._bootstrap
        lines = [
            f"{self._source}: {sizes['females']} females, {sizes['animals'] - sizes['females']} males, "
            f"{sizes['pairs']} pairs, {sizes['occasions']} occasions",
            f"Bootstrap: {bootstrap['draws']} draws, seed {bootstrap['seed']}"
            if bootstrap["draws"]
            else "No bootstrap",
        ]
        tables = (aligned(self._correlation_table(), left=(0, 9)), aligned(self._model_table(), left=(0, 7)))
        return "\n".join([*lines, "", *tables[0], "", *tables[1]])

    def _correlation_table(self) -> list[list[str]]:
        table = [["Correlation", "estimate", "se", "95% from", "to", "p", "n", "c-hat", "possible", ""]]
        for row in self._correlations:
            numbers = [_shown(row[key]) for key in ("estimate", "se", "lower", "upper")]
            numbers += [f"<{1 / row['draws']:.2g}" if row["p_value"] == 0 else _shown(row["p_value"])]
            numbers += [str(row["sample_size"]), _shown(row["chat"]), _between(row["minimum"], row["maximum"])]
            table.append([f"  {_LABELS[row['name']]}", *numbers, "boundary" * (row["status"] == "boundary")])
        return table

    def _model_table(self) -> list[list[str]]:
        table = [["CJS models", "estimate", "se", "95% from", "to", "c-hat", "uncorrected", ""]]
        for model in self._models:
            table.append([f"{model['model']}, AICc {_shown(model['fit']['aicc'])}"])
            for row in model["estimates"]:
                numbers, before = [_shown(row[key]) for key in ("estimate", "se", "lower", "upper")], row["uncorrected"]
                pooled = ["", ""] if row["index"] else [_shown(row["chat"]), _between(before["lower"], before["upper"])]
                table.append([f"  {_label(row)}", *numbers, *pooled, row["status"] * (row["status"] != "ok")])
        return table

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(wrapped(warning, "warning: ") for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _label(row: dict[str, Any]) -> str:
    return row["name"] + "".join(f"[{axis}={level}]" for axis, level in row["index"].items())


def _shown(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.3f}"


def _between(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{low:.3f} to {high:.3f}"
